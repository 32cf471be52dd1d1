//! Reading a stream that is not trusted. Every payload is checked, whatever the sink does with it, and the
//! manifest is committed only when the stream has ended well.

use std::io::{BufRead, BufReader, Read};

use snapdir_core::store::{Verified, for_each_piece};
use snapdir_core::{ErrorClass, Failure, ObjectId, SnapshotId, StoreError, StoreWriter};
use snapdir_util::escape;

use crate::decompress::Unframed;
use crate::record::Header;
use crate::{
    BUFFER_BYTES, MAX_HEADER_BYTES, MAX_MANIFEST_BYTES, PackSink, Result, STREAM, WIRE_MAGIC, ZSTD_MAGIC,
    malformed, truncated,
};

/// What a stream held.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PackReadReport {
    /// Objects that were new to the sink.
    pub objects_written: u64,
    /// Objects that it had already.
    pub objects_skipped: u64,
    /// The length of all objects.
    pub bytes: u64,
    /// The snapshot that was committed.
    pub manifest: Option<SnapshotId>,
}

#[derive(Clone, Copy)]
enum State {
    Unread,
    Started,
    Checked,
}

/// The bytes of one record. There is no way to read them that does not check them.
pub struct Payload<'a> {
    id: ObjectId,
    size: u64,
    input: &'a mut dyn BufRead,
    state: &'a mut State,
}

impl Payload<'_> {
    /// The hash that the header claims.
    pub fn id(&self) -> ObjectId {
        self.id
    }

    /// The length that the header claims. Nothing should be allocated on its word.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Hands the bytes to `read`, and checks what it leaves too. The reader fails before it gives the last of
    /// them if they do not match the hash.
    pub fn read<T>(self, read: impl FnOnce(&mut dyn BufRead) -> Result<T>) -> Result<T> {
        self.checked_by(|id, size, input| {
            let mut body = Verified::new(input, *id, size);
            let value = read(&mut body)?;
            for_each_piece(&mut body, |_| Ok(()))?;
            Ok(value)
        })
    }

    /// Files the bytes as an object, and returns whether it was new. They are hashed once, by `writer`.
    pub fn put(self, writer: &dyn StoreWriter) -> Result<bool> {
        self.checked_by(|id, size, input| writer.put_object(id, size, input))
    }

    fn checked_by<T>(self, check: impl FnOnce(&ObjectId, u64, &mut dyn BufRead) -> Result<T>) -> Result<T> {
        *self.state = State::Started;
        let value = check(&self.id, self.size, self.input)?;
        *self.state = State::Checked;
        Ok(value)
    }
}

/// Reads a plain or compressed stream into `sink`, to the end of `input`, which needs no buffer of its own.
///
/// A stream that stops early is [`StoreError::Truncated`], a payload that does not match its hash is
/// [`StoreError::Integrity`], and most other damage is [`StoreError::Malformed`]. After any error the objects
/// before it stay in the sink, and no manifest is committed.
pub fn read_pack(input: impl Read, sink: &mut dyn PackSink) -> Result<PackReadReport> {
    let mut input = BufReader::with_capacity(BUFFER_BYTES, input);
    let report = if read_magic(&mut input)? == ZSTD_MAGIC {
        read_records(&mut Unframed::new(input).map_err(StoreError::io("read", STREAM))?, sink)?
    } else {
        read_records(&mut input, sink)?
    };
    sink.finish()?;
    Ok(report)
}

fn read_magic(input: &mut impl BufRead) -> Result<&'static str> {
    let mut line = Vec::new();
    let read = input.take(MAX_HEADER_BYTES as u64).read_until(b'\n', &mut line);
    read.map_err(StoreError::io("read", STREAM))?;
    if let Some(magic) =
        [WIRE_MAGIC, ZSTD_MAGIC].into_iter().find(|magic| magic.as_bytes().starts_with(&line))
    {
        return if magic.len() == line.len() { Ok(magic) } else { Err(truncated()) };
    }
    let hint = if line.starts_with(b"SNAPPACK ") && !line.ends_with(b"\r\n") {
        "this snapdir reads version 1 only: use the same release at both ends"
    } else {
        "the input must be the unchanged output of `snapdir send-pack`; over ssh, a login script that prints \
         to stdout or a terminal (-t) spoils it"
    };
    let message = format!("the input is no SNAPPACK 1 stream: it starts with '{}'", escape(&line));
    Err(Failure::new(ErrorClass::Integrity, message).with_hint(hint).into())
}

fn read_records(input: &mut dyn BufRead, sink: &mut dyn PackSink) -> Result<PackReadReport> {
    let mut report = PackReadReport::default();
    loop {
        match Header::read(input, STREAM)?.0 {
            Header::End => break,
            _ if report.manifest.is_some() => return Err(malformed("a record follows the manifest")),
            Header::Object(id, size) => {
                let new = offer(id, size, input, "an object", |payload| sink.object(payload))?;
                *if new { &mut report.objects_written } else { &mut report.objects_skipped } += 1;
                report.bytes += size;
            }
            Header::Manifest(_, size) if size > MAX_MANIFEST_BYTES => {
                return Err(malformed(format!("its manifest claims {size} bytes, and the limit is 4 GiB")));
            }
            Header::Manifest(id, size) => {
                offer(id, size, input, "the manifest", |payload| sink.manifest(payload))?;
                report.manifest = Some(id);
            }
        }
    }
    let rest = input.take(1).read_to_end(&mut Vec::new()).map_err(StoreError::io("read", STREAM))?;
    if rest > 0 { Err(malformed("bytes follow its end")) } else { Ok(report) }
}

/// Lets `take` have a payload, and sees to it that the payload is read and checked in any case.
fn offer<T>(
    id: ObjectId,
    size: u64,
    input: &mut dyn BufRead,
    kind: &str,
    take: impl FnOnce(Payload<'_>) -> Result<T>,
) -> Result<T> {
    let mut state = State::Unread;
    let result = take(Payload { id, size, input, state: &mut state }).and_then(|value| match state {
        State::Checked => Ok(value),
        State::Unread => Payload { id, size, input, state: &mut state }.read(|_| Ok(value)),
        State::Started => Err(malformed(format!("the payload {id} could not be read"))),
    });
    result.map_err(|error| match error {
        StoreError::Truncated { .. } => truncated(),
        StoreError::Integrity { expected, found, .. } if expected == id => {
            StoreError::Integrity { what: format!("{kind} in {STREAM}"), expected, found }
        }
        other => other,
    })
}
