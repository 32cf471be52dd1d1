//! Extracting a download straight into a snapdir store.
