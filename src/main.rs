//! The `snapdir` command.

fn main() {}
