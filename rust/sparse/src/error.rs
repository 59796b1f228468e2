use std::fmt;

/// Why an operation gave no answer.
#[derive(Debug, Clone, PartialEq)]
pub enum Error {
    /// The arguments are malformed.
    Input(String),
    /// `A + σE` has no inverse in floating point.
    Singular,
    /// A solution left the range of floating point.
    Overflow,
    /// Single precision is not enough for this `A + σE`.
    Imprecise,
    /// `bytes` more are needed for `purpose` than the machine has.
    Memory { purpose: &'static str, bytes: usize },
    /// The operating system refused something other than memory.
    System(String),
}

pub type Result<T> = std::result::Result<T, Error>;

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Input(message) | Self::System(message) => f.write_str(message),
            Self::Singular => f.write_str("A + shift·E is singular"),
            Self::Overflow => f.write_str("the solution with A + shift·E overflows"),
            Self::Imprecise => f.write_str("A + shift·E needs double precision"),
            Self::Memory { purpose, bytes } => {
                let (size, unit) = match *bytes as f64 {
                    bytes if bytes >= 1e9 => (bytes / 1e9, "GB"),
                    bytes => (bytes / 1e6, "MB"),
                };
                write!(f, "{purpose} needs {size:.1} {unit}, more memory than is available")
            }
        }
    }
}

impl std::error::Error for Error {}
