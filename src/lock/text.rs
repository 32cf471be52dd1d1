//! The JSON of a lock file. The same pins always give the same bytes.

use std::fmt;

use serde::de::{self, MapAccess};
use serde::{Deserialize, Deserializer, Serialize};
use snapdir_core::Failure;
use snapdir_util::{escape, lines};

use super::{Pins, invalid};
use crate::Result;

const VERSION: u64 = 1;
const REPAIR: &str = "correct it, or get the file back from version control";

/// What every version has.
#[derive(Deserialize)]
#[serde(expecting = "a JSON object")]
struct Head {
    version: u64,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Document<P> {
    pins: P,
    version: u64,
}

/// Pins of which no two have one name, as a careless merge can leave them.
struct Distinct(Pins);

impl<'de> Deserialize<'de> for Distinct {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Pins::new()))
    }
}

impl<'de> de::Visitor<'de> for Distinct {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of pins by name")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> std::result::Result<Self, A::Error> {
        while let Some(name) = map.next_key::<String>()? {
            if self.0.contains_key(&name) {
                return Err(de::Error::custom(format_args!("a second pin is called '{name}'")));
            }
            self.0.insert(name, map.next_value()?);
        }
        Ok(self)
    }
}

pub(super) fn parse(bytes: &[u8]) -> Result<Pins> {
    let text = lines::decode(bytes)
        .map_err(|line| invalid(format!("the text is not Unicode at line {line}")).with_hint(REPAIR))?;
    if let Some((line, _)) = lines::numbered(&text).find(|(_, line)| str::from_utf8(line).is_err()) {
        return Err(
            invalid(format!("the text is not UTF-8 at line {line}")).with_hint("save the file as UTF-8")
        );
    }
    let Head { version } = serde_json::from_slice(&text).map_err(|error| not_json(&text, &error))?;
    if version > VERSION {
        let message = format!("it has version {version}, and this snapdir reads only version {VERSION}");
        return Err(invalid(message).with_hint("a newer snapdir wrote it; upgrade to use it"));
    } else if version < VERSION {
        return Err(invalid(format!("there is no version {version}")).with_hint(REPAIR));
    }
    let document: Document<Distinct> = serde_json::from_slice(&text).map_err(|error| {
        let is_unknown = error.to_string().starts_with("unknown field");
        let hint = "a lock file holds only what shapes a tree; give other options to `snapdir restore`";
        malformed(&error).with_hint(if is_unknown { hint } else { REPAIR })
    })?;
    Ok(document.pins.0)
}

fn malformed(error: &serde_json::Error) -> Failure {
    invalid(escape(error.to_string().as_bytes()))
}

fn not_json(text: &[u8], error: &serde_json::Error) -> Failure {
    let is_marker = |line: &[u8]| [b"<<<<<<<", b"=======", b">>>>>>>"].iter().any(|m| line.starts_with(*m));
    if let Some((line, _)) = lines::numbered(text).find(|(_, line)| is_marker(line)) {
        invalid(format!("there is an unresolved merge conflict at line {line}")).with_hint(
            "keep each pin whole, from one side or the other, and remove the markers\n\
             or take one side's file, and run `snapdir pin` again for what the other side pinned",
        )
    } else if text.starts_with(b"version https://git-lfs") {
        invalid("this is a Git LFS pointer, not the lock file").with_hint("run `git lfs pull`")
    } else if text.trim_ascii().is_empty() {
        invalid("the file is empty").with_hint("remove it, or get it back from version control")
    } else {
        malformed(error).with_hint(REPAIR)
    }
}

/// The structs declare their fields in the order of their names, so the keys come out sorted.
pub(super) fn print(pins: &Pins) -> Vec<u8> {
    // Strings, numbers and maps with strings for keys always serialize.
    let mut bytes = serde_json::to_vec_pretty(&Document { pins, version: VERSION }).unwrap_or_default();
    bytes.push(b'\n');
    bytes
}
