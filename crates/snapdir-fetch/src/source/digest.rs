//! SHA-256 and MD5 of the downloaded bytes, with a state that survives a resume.

use md5::Md5;
use serde::{Deserialize, Serialize};
use sha2::digest::common::hazmat::SerializableState;
use sha2::{Digest, Sha256};
use snapdir_core::{ErrorClass, Failure, ObjectId};
use snapdir_util::escape;
use snapdir_util::record::{Fields, put_sized};

use crate::error::usage;

/// Hashes of a download's bytes, as `sha256sum` and `md5sum` print them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digests {
    sha256: Option<String>,
    md5: Option<String>,
}

fn set(slot: &mut Option<String>, function: &str, digits: usize, text: &str) -> Result<(), Failure> {
    let hex = text.trim().to_ascii_lowercase();
    if hex.len() != digits || !hex.bytes().all(|b| b.is_ascii_hexdigit()) {
        return Err(usage(format!(
            "'{}' is no {function}, which has {digits} hex digits",
            escape(text.as_bytes())
        )));
    }
    match slot.get_or_insert_with(|| hex.clone()) {
        earlier if *earlier == hex => Ok(()),
        earlier => {
            Err(usage(format!("one download is given two values as its {function}: {earlier} and {hex}")))
        }
    }
}

impl Digests {
    /// Sets the SHA-256, from hex digits in either case. Another value than it has already is an error.
    pub fn set_sha256(&mut self, hex: &str) -> Result<(), Failure> {
        set(&mut self.sha256, "SHA-256", 64, hex)
    }

    /// Sets the MD5, likewise.
    pub fn set_md5(&mut self, hex: &str) -> Result<(), Failure> {
        set(&mut self.md5, "MD5", 32, hex)
    }

    /// The SHA-256, in lowercase hex.
    pub fn sha256(&self) -> Option<&str> {
        self.sha256.as_deref()
    }

    /// The MD5, in lowercase hex.
    pub fn md5(&self) -> Option<&str> {
        self.md5.as_deref()
    }

    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Fails unless `found` has each of these values.
    pub(crate) fn check(&self, found: &Self) -> Result<(), Failure> {
        for (function, expected, found) in
            [("SHA-256", self.sha256(), found.sha256()), ("MD5", self.md5(), found.md5())]
        {
            if let Some(expected) = expected.filter(|&expected| Some(expected) != found) {
                let message = format!(
                    "the {function} does not match: expected {expected}, found {}",
                    found.unwrap_or("none")
                );
                let hint = "check the value and the URL; the next run downloads it afresh";
                return Err(Failure::new(ErrorClass::Integrity, message).with_hint(hint));
            }
        }
        Ok(())
    }
}

/// The hashes of a source's first `offset` bytes.
#[derive(Clone, Default)]
pub(crate) struct Digester {
    pub offset: u64,
    sha256: Option<Sha256>,
    md5: Option<Md5>,
    /// Only explains a wrong `--id`, and its state cannot be saved, so a resume loses it.
    blake3: Option<blake3::Hasher>,
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn restore<H: SerializableState>(bytes: &[u8]) -> Option<H> {
    H::deserialize(bytes.try_into().ok()?).ok()
}

impl Digester {
    /// Computes what `wanted` has values for, and with `to_explain_id` what a wrong `--id` is likely to be.
    pub(crate) fn new(wanted: &Digests, to_explain_id: bool) -> Self {
        Self {
            offset: 0,
            sha256: (wanted.sha256.is_some() || to_explain_id).then(Sha256::new),
            md5: wanted.md5.as_ref().map(|_| Md5::new()),
            blake3: to_explain_id.then(blake3::Hasher::new),
        }
    }

    pub(crate) fn is_active(&self) -> bool {
        self.sha256.is_some() || self.md5.is_some()
    }

    pub(crate) fn covers(&self, wanted: &Digests) -> bool {
        (wanted.sha256.is_none() || self.sha256.is_some()) && (wanted.md5.is_none() || self.md5.is_some())
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.sha256.iter_mut().for_each(|hasher| hasher.update(bytes));
        self.md5.iter_mut().for_each(|hasher| hasher.update(bytes));
        self.blake3.iter_mut().for_each(|hasher| _ = hasher.update(bytes));
        self.offset += bytes.len() as u64;
    }

    pub(crate) fn finish(self) -> (Digests, Option<ObjectId>) {
        let sha256 = self.sha256.map(|hasher| hex(&hasher.finalize()));
        let md5 = self.md5.map(|hasher| hex(&hasher.finalize()));
        (Digests { sha256, md5 }, self.blake3.map(|hasher| ObjectId::from_bytes(hasher.finalize().into())))
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.offset.to_le_bytes());
        put_sized(out, &self.sha256.as_ref().map(|hasher| hasher.serialize().to_vec()).unwrap_or_default());
        put_sized(out, &self.md5.as_ref().map(|hasher| hasher.serialize().to_vec()).unwrap_or_default());
    }

    pub(crate) fn decode(fields: &mut Fields<'_>) -> Option<Self> {
        Some(Self {
            offset: fields.u64()?,
            sha256: restore(fields.sized()?),
            md5: restore(fields.sized()?),
            blake3: None,
        })
    }
}
