//! Writing a stream. Only a stream whose every payload matched its hash gets its `end`.

use std::io::{self, BufRead, BufWriter, Write};

use snapdir_core::store::{Verified, for_each_piece};
use snapdir_core::{ErrorClass, Failure, Manifest, ObjectId, SnapshotId, StoreError, StreamStore};

use crate::compress::Frame;
use crate::record::Header;
use crate::{BUFFER_BYTES, MAX_MANIFEST_BYTES, Result, STREAM, WIRE_MAGIC, ZSTD_MAGIC, malformed};

/// How a stream is written. A reader need not be told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PackFormat {
    /// `SNAPPACK 1`.
    #[default]
    Plain,
    /// `SNAPPACK 1Z`, at a fast level.
    Zstd,
    /// `SNAPPACK 1Z` for a link of unknown speed. A long stream is compressed from the point where waiting for
    /// the link has cost more time than compressing would.
    Adaptive,
}

/// What went into a stream.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PackWriteReport {
    /// The number of objects.
    pub objects: u64,
    /// Their length, before compression.
    pub bytes: u64,
    /// The snapshot whose manifest came last.
    pub manifest: Option<SnapshotId>,
    /// Whether [`PackFormat::Adaptive`] found the link slower than the compressor.
    #[doc(hidden)]
    pub slow_link: bool,
}

/// Writes the objects `ids` of `store`, in that order, and then `manifest`. `out` needs no buffer of its own.
///
/// The store checks each object as it is read. After an error the stream holds the objects before it, and no `end`.
pub fn write_pack(
    store: &dyn StreamStore,
    ids: &[ObjectId],
    manifest: Option<&Manifest>,
    format: PackFormat,
    out: impl Write,
) -> Result<PackWriteReport> {
    let mut writer = PackWriter::new(out, format)?;
    match store.read_objects(ids, &mut |id, len, body| writer.checked_object(id, len, body)) {
        Ok(()) => writer.finish(manifest),
        Err(error) => {
            writer.abandon();
            Err(error)
        }
    }
}

enum Output<W: Write> {
    Plain(BufWriter<W>),
    Zstd(Frame<W>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    BetweenRecords,
    /// Inside a record that failed, or after the end.
    Closed,
}

/// Writes a stream one object at a time, for objects that lie in no store.
///
/// ```
/// use snapdir_core::ObjectId;
/// use snapdir_pack::{PackFormat, PackWriter};
///
/// let id = ObjectId::of(b"foo\n");
/// let mut writer = PackWriter::new(Vec::new(), PackFormat::Plain)?;
/// writer.object(&id, 4, &mut &b"foo\n"[..])?;
/// writer.finish(None)?;
/// assert_eq!(writer.get_mut(), format!("SNAPPACK 1\nobj {id} 4\nfoo\nend\n").as_bytes());
/// # Ok::<(), snapdir_core::StoreError>(())
/// ```
pub struct PackWriter<W: Write> {
    output: Output<W>,
    state: State,
    report: PackWriteReport,
}

fn cannot_write(error: io::Error) -> StoreError {
    StoreError::io("write", STREAM)(error)
}

impl<W: Write> PackWriter<W> {
    /// Opens a stream. `out` needs no buffer of its own.
    pub fn new(mut out: W, format: PackFormat) -> Result<Self> {
        let output = if format == PackFormat::Plain {
            let mut out = BufWriter::with_capacity(BUFFER_BYTES, out);
            out.write_all(WIRE_MAGIC.as_bytes()).map(|()| Output::Plain(out))
        } else {
            out.write_all(ZSTD_MAGIC.as_bytes())
                .and_then(|()| Frame::new(out, format == PackFormat::Adaptive).map(Output::Zstd))
        };
        let output = output.map_err(cannot_write)?;
        Ok(Self { output, state: State::BetweenRecords, report: PackWriteReport::default() })
    }

    /// Writes the first `len` bytes of `body`, which must hash to `id`. After an error the stream cannot go on.
    pub fn object(&mut self, id: &ObjectId, len: u64, body: &mut dyn BufRead) -> Result<()> {
        self.checked_object(id, len, &mut Verified::new(body, *id, len))
    }

    /// `body` ends with the object, and fails by itself if that does not match.
    fn checked_object(&mut self, id: &ObjectId, len: u64, body: &mut dyn BufRead) -> Result<()> {
        let out = self.open_record()?;
        Header::Object(*id, len).write_to(out).map_err(cannot_write)?;
        for_each_piece(body, |piece| out.write_all(piece).map_err(cannot_write))?;
        self.state = State::BetweenRecords;
        self.report.objects += 1;
        self.report.bytes += len;
        Ok(())
    }

    /// Writes `manifest` and `end`, and flushes.
    pub fn finish(&mut self, manifest: Option<&Manifest>) -> Result<PackWriteReport> {
        let out = self.open_record()?;
        if let Some(manifest) = manifest {
            if manifest.text_len() > MAX_MANIFEST_BYTES {
                let message = "the manifest is larger than the 4 GiB that a pack stream can carry";
                let hint = "split the tree into several snapshots";
                return Err(Failure::new(ErrorClass::Failed, message).with_hint(hint).into());
            }
            Header::Manifest(manifest.id(), manifest.text_len()).write_to(out).map_err(cannot_write)?;
            manifest.write_to(out).map_err(cannot_write)?;
        }
        Header::End.write_to(out).map_err(cannot_write)?;
        let ended = match &mut self.output {
            Output::Plain(out) => out.flush(),
            Output::Zstd(frame) => {
                self.report.slow_link = frame.link_is_slow();
                frame.finish()
            }
        };
        ended.map_err(cannot_write)?;
        Ok(PackWriteReport { manifest: manifest.map(Manifest::id), ..self.report.clone() })
    }

    /// Gives the stream up, but flushes it if that is still possible, so that the receiver keeps the whole objects.
    pub fn abandon(&mut self) {
        self.state = State::Closed;
        let _ = self.out().flush();
    }

    /// What the stream is written to.
    pub fn get_mut(&mut self) -> &mut W {
        match &mut self.output {
            Output::Plain(out) => out.get_mut(),
            Output::Zstd(frame) => frame.get_mut(),
        }
    }

    fn open_record(&mut self) -> Result<&mut dyn Write> {
        match std::mem::replace(&mut self.state, State::Closed) {
            State::BetweenRecords => Ok(self.out()),
            State::Closed => Err(malformed("it cannot go on after an error or its end")),
        }
    }

    fn out(&mut self) -> &mut dyn Write {
        match &mut self.output {
            Output::Plain(out) => out,
            Output::Zstd(frame) => frame,
        }
    }
}
