//! Why a packet cannot be built or read.

/// No error holds a key or any bytes of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The identifier or a length is wrong.
    #[error("the packet is malformed")]
    Malformed,
    /// The data does not fit the packet's length fields, or the counter its five bytes.
    #[error("the data or the counter is too large for a packet")]
    TooLarge,
    /// The key's length does not suit the algorithm.
    #[error("a key has 16, 24 or 32 bytes, and for 3DES the number that its coding names")]
    KeyLength,
    /// Single DES, signatures and algorithms that are agreed beforehand are not implemented.
    #[error("the algorithm is not supported")]
    Algorithm,
    /// The ciphered part is not whole blocks, or its padding count is impossible.
    #[error("the packet cannot be deciphered")]
    Deciphering,
    /// The checksum is wrong, or missing although it was asked for.
    #[error("the checksum is wrong")]
    Checksum,
    /// The response has another TAR or counter than the command.
    #[error("the response belongs to another command")]
    OtherCommand,
}
