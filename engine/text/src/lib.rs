//! How tpgate's programs read URLs, addresses, units and text files.
//!
//! Each parser knows the spellings of its kind of value, and leaves the allowed range to its caller.
//!
//! ```
//! let url = tpgate_text::Url::parse("cattp://192.0.2.1:6001/500")?;
//! assert_eq!((url.address.port(), url.transport_port), (6001, 500));
//! assert_eq!(tpgate_text::parse_size("4 KiB")?, 4096.0);
//! # Ok::<(), tpgate_text::Error>(())
//! ```

#![forbid(unsafe_code)]

mod address;
mod error;
pub mod file;
mod keyword;
mod units;
mod url;

pub use address::{Address, parse_ip_and_port};
pub use error::Error;
pub use keyword::{is_keyword, parse_boolean};
pub use units::{
    parse_bit_rate, parse_count, parse_duration, parse_duration_or_seconds, parse_hex,
    parse_octets, parse_rate, parse_share, parse_size,
};
pub use url::{Scheme, Url};
