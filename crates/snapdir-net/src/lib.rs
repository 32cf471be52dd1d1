//! Bytes from a URL, by range.
