//! Tests of SCPS-TP.
