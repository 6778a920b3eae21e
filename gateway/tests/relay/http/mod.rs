//! The backend mode `http`, against servers that the tests play and against real ones.

mod exchanges;
mod failures;
mod operations;
mod pressure;
mod programs;
mod service;
