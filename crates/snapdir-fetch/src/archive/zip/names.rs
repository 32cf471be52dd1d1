//! The encodings of zip member names.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use encoding_rs::Encoding;
use snapdir_core::Failure;

use crate::error::usage;

/// Code page 437 from 0x80 up.
const CP437: &str = "ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒáíóúñÑªº¿⌐¬½¼¡«»░▒▓│┤╡╢╖╕╣║╗╝╜╛┐\
                     └┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■\u{a0}";

/// The encoding of zip member names that are not marked as UTF-8.
///
/// It is parsed from `cp437`, `raw` (keep the bytes), or a label of the WHATWG Encoding Standard such
/// as `shift-jis`, `gbk`, `big5`, `euc-kr` or `cp866`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ZipEncoding(Charset);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Charset {
    Raw,
    Cp437,
    Other(&'static Encoding),
}

impl ZipEncoding {
    pub(super) const CP437: Self = Self(Charset::Cp437);

    /// `None` if `name` is not in this encoding.
    pub(super) fn decode(self, name: &[u8]) -> Option<Cow<'_, [u8]>> {
        let text: String = match self.0 {
            Charset::Raw => return Some(name.into()),
            Charset::Cp437 => {
                let upper = |byte: u8| CP437.chars().nth(usize::from(byte - 0x80));
                name.iter()
                    .map(|&byte| if byte < 0x80 { Some(byte.into()) } else { upper(byte) })
                    .collect::<Option<_>>()?
            }
            Charset::Other(encoding) => {
                encoding.decode_without_bom_handling_and_without_replacement(name)?.into()
            }
        };
        Some(text.into_bytes().into())
    }
}

impl FromStr for ZipEncoding {
    type Err = Failure;

    fn from_str(label: &str) -> Result<Self, Failure> {
        let label = label.to_ascii_lowercase();
        // Windows names its code pages by number, and the standard lacks these labels.
        let label = match label.as_str() {
            "raw" => return Ok(Self(Charset::Raw)),
            "cp437" | "ibm437" => return Ok(Self::CP437),
            "cp932" => "shift_jis",
            "cp936" => "gbk",
            "cp949" => "euc-kr",
            "cp950" => "big5",
            label => label,
        };
        let encoding =
            Encoding::for_label(label.as_bytes()).filter(|encoding| encoding.is_ascii_compatible());
        encoding.map(|encoding| Self(Charset::Other(encoding))).ok_or_else(|| {
            usage("unknown encoding; some known ones are shift-jis, gbk, big5, euc-kr, cp866, cp437 and raw")
        })
    }
}

impl fmt::Display for ZipEncoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Charset::Raw => "raw",
            Charset::Cp437 => "cp437",
            Charset::Other(encoding) => encoding.name(),
        })
    }
}

/// Tells whether the two copies of a member's name agree. Tools differ between them in the kind of
/// slash and in the encoding, so all names with bytes outside ASCII count as equal.
pub(super) fn fingerprint(name: &[u8]) -> u32 {
    if !name.is_ascii() {
        return 0;
    }
    let slashed = name.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte });
    slashed.fold(1, |hash: u32, byte| hash.wrapping_mul(257).wrapping_add(byte.into()))
}
