//! The lists of hashes that the plumbing reads: one a line, as `ls --objects` and `objects-needed` print them.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use snapdir_core::{ErrorClass, Failure, ObjectId, StoreError};
use snapdir_util::{escape, escape_path};

use crate::Result;

/// Room for a hash with blanks around it.
const MAX_LINE_BYTES: u64 = 128;

/// Reads the whole list in `file`, or on stdin for `-`. Each hash is kept once, where it first stands.
pub(crate) fn read(file: &Path) -> Result<Vec<ObjectId>> {
    if file == Path::new("-") {
        parse(io::stdin().lock(), "standard input")
    } else {
        parse(File::open(file).map_err(StoreError::io("read", file))?, &escape_path(file))
    }
}

fn parse(input: impl Read, name: &str) -> Result<Vec<ObjectId>> {
    let mut input = BufReader::with_capacity(256 << 10, input);
    let (mut ids, mut seen, mut line) = (Vec::new(), HashSet::new(), Vec::new());
    for number in 1u64.. {
        line.clear();
        let read = input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line);
        let len = read.map_err(StoreError::io("read", name))? as u64;
        let text = line.trim_ascii();
        match ObjectId::from_hex(text).filter(|_| len < MAX_LINE_BYTES) {
            Some(id) => ids.extend(seen.insert(id).then_some(id)),
            None if len == 0 => break,
            None if text.is_empty() => {}
            None => {
                let message = format!("line {number} of {name} is not a hash: '{}'", escape(text));
                let hint = "give 64 lowercase hex digits a line, as `snapdir ls --objects SNAP` prints them";
                return Err(Failure::new(ErrorClass::Usage, message).with_hint(hint));
            }
        }
    }
    Ok(ids)
}
