//! Reading and writing SNAPPACK 1 streams.
