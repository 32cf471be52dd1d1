//! Lends an input to the 7z library, and makes sense of its errors.
//!
//! The library may wrap or reword a failed read, so the real error is kept aside and wins.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use bytes::Buf;
use sevenz_rust2::Error;
use snapdir_util::record::MAX_SIZE;

use crate::archive::{ArchiveError, Result, damaged};
use crate::input::Cursor;

/// BCJ2 reads four streams of a folder by turns. Each keeps a cursor, so no piece is read twice.
const CURSORS: usize = 4;

pub(super) struct Bridge<F> {
    new_cursor: F,
    /// The one used last is at the end.
    cursors: Vec<Cursor>,
    /// In the input. The library counts from the start of `span`.
    offset: u64,
    span: Range<u64>,
    failure: Option<ArchiveError>,
}

impl<F: Fn(u64) -> Cursor> Bridge<F> {
    pub(super) fn new(span: Range<u64>, new_cursor: F) -> Self {
        Self { new_cursor, cursors: Vec::new(), offset: span.start, span, failure: None }
    }

    /// `over_limit` gives the error for so many bytes of memory.
    pub(super) fn explain<T>(
        self,
        result: std::result::Result<T, Error>,
        over_limit: impl FnOnce(u64) -> ArchiveError,
    ) -> Result<T> {
        if let Some(failure) = self.failure {
            return Err(failure);
        }
        result.map_err(|error| match error {
            Error::MaxMemLimited { actaul_kb, .. } => over_limit((actaul_kb as u64).saturating_mul(1024)),
            Error::UnsupportedCompressionMethod(method) => unsupported(&method),
            Error::PasswordRequired => unsupported("AES"),
            Error::UnsupportedVersion { major, minor } => {
                ArchiveError::Unsupported(format!("7z version {major}.{minor}"))
            }
            Error::Unsupported(what) => ArchiveError::Unsupported(format!("this 7z ({what})")),
            Error::ExternalUnsupported => ArchiveError::Unsupported("a 7z header with external data".into()),
            Error::ChecksumVerificationFailed | Error::NextHeaderCrcMismatch => damaged!("a 7z CRC is wrong"),
            Error::Io(error, _) => match error.kind() {
                io::ErrorKind::OutOfMemory => ArchiveError::out_of_memory("7z"),
                io::ErrorKind::UnexpectedEof => damaged!("the 7z is truncated"),
                _ => damaged!("invalid 7z data, or a wrong CRC"),
            },
            Error::Other(what) if what.starts_with("cannot allocate") => {
                ArchiveError::Resources(format!("not enough memory for this 7z ({what})"))
            }
            Error::Other(what) => damaged!("the 7z is truncated or invalid ({what})"),
            _ => damaged!("the 7z header is invalid"),
        })
    }
}

pub(super) fn unsupported(method: &str) -> ArchiveError {
    ArchiveError::Unsupported(match method {
        _ if method.starts_with("AES") => "AES encryption".into(),
        _ => format!("the 7z method {method}"),
    })
}

impl<F: Fn(u64) -> Cursor> Read for Bridge<F> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.offset >= self.span.end {
            return Ok(0);
        }
        let mut cursor = match self.cursors.iter().rposition(|cursor| cursor.offset() == self.offset) {
            Some(index) => self.cursors.remove(index),
            None => (self.new_cursor)(self.offset),
        };
        let mut data = cursor.take(out.len() as u64).map_err(|error| {
            self.failure.get_or_insert(error);
            io::Error::other("the input failed")
        })?;
        if self.cursors.len() == CURSORS {
            self.cursors.remove(0);
        }
        self.offset = cursor.offset();
        self.cursors.push(cursor);
        let len = data.len();
        data.copy_to_slice(&mut out[..len]);
        Ok(len)
    }
}

impl<F> Seek for Bridge<F> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let offset = match to {
            SeekFrom::Start(offset) => self.span.start.checked_add(offset),
            SeekFrom::End(delta) => self.span.end.checked_add_signed(delta),
            SeekFrom::Current(delta) => self.offset.checked_add_signed(delta),
        };
        self.offset = offset
            .filter(|offset| (self.span.start..=MAX_SIZE).contains(offset))
            .ok_or(io::ErrorKind::InvalidData)?;
        Ok(self.offset - self.span.start)
    }
}
