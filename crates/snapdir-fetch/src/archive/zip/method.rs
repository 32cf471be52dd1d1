//! Zip's compression methods (APPNOTE 4.4.5).

use crate::archive::Limits;
use crate::codec::{Codec, Decoder, Deflate, Deflate64, Lzma};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    Stored,
    Deflate,
    Deflate64,
    Lzma,
    Stream(Codec),
}

impl Method {
    /// The error is the name of a method that is not supported.
    pub(super) fn by_number(number: u16) -> Result<Self, String> {
        let name = match number {
            0 => return Ok(Self::Stored),
            8 => return Ok(Self::Deflate),
            9 => return Ok(Self::Deflate64),
            12 => return Ok(Self::Stream(Codec::Bzip2)),
            14 => return Ok(Self::Lzma),
            20 | 93 => return Ok(Self::Stream(Codec::Zstd)),
            95 => return Ok(Self::Stream(Codec::Xz)),
            1 => "Shrink",
            2..=5 => "Reduce",
            6 | 10 => "Implode",
            94 => "MP3",
            96 => "JPEG",
            97 => "WavPack",
            98 => "PPMd",
            _ => return Err(format!("zip compression method {number}")),
        };
        Err(format!("the zip compression method {name}"))
    }

    /// A decoder for a member of this `size`. That of any method but LZMA serves other members too.
    pub(super) fn decoder(self, limits: &Limits, size: u64) -> Option<Box<dyn Decoder>> {
        Some(match self {
            Self::Stored => return None,
            Self::Deflate => Box::new(Deflate::default()),
            Self::Deflate64 => Box::new(Deflate64::default()),
            Self::Lzma => Box::new(Lzma::in_zip(limits, size)),
            Self::Stream(codec) => codec.decoder(limits),
        })
    }
}
