//! Command lines for the login shell of a host. Every word stays text, in sh, csh and fish alike.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::SshAddress;

/// Printed before every command. What comes before it is the output of a login script.
pub(super) const MARKER: &str = "--snapdir-output-starts-here--";

/// Single quotes hold anything but themselves, except that fish reads backslashes in them and csh reads `!`.
fn quote(word: &[u8]) -> Vec<u8> {
    let mut quoted = vec![b'\''];
    for &byte in word {
        match byte {
            b'\'' | b'\\' | b'!' => quoted.extend([b'\'', b'\\', byte, b'\'']),
            _ => quoted.push(byte),
        }
    }
    quoted.push(b'\'');
    quoted
}

fn from_home(path: &[u8]) -> Vec<u8> {
    if path.starts_with(b"/") { quote(path) } else { [&b"\"$HOME\"/"[..], &quote(path)].concat() }
}

/// Builds the commands for one store.
pub(super) struct Commands {
    program: Vec<u8>,
    store_flag: Vec<u8>,
}

impl Commands {
    pub(super) fn new(address: &SshAddress, program: Option<&Path>) -> Self {
        let program = match program.map_or(&b"snapdir"[..], |path| path.as_os_str().as_bytes()) {
            [b'~', b'/', rest @ ..] => from_home(rest),
            path if path.contains(&b'/') => from_home(path),
            name => quote(name),
        };
        // The one form of a store that every peer reads.
        let store_flag =
            address.path.as_ref().map(|path| [&b" --store file://"[..], &from_home(path)].concat());
        Self { program, store_flag: store_flag.unwrap_or_default() }
    }

    /// Runs one plumbing command on the store.
    pub(super) fn plumbing(&self, words: &[&str]) -> Vec<u8> {
        [format!("echo {MARKER}; ").as_bytes(), &self.exec(words)].concat()
    }

    /// Prints the capabilities and goes on to serve, which saves starting a second session. A peer that cannot
    /// serve fails only after it has said so.
    pub(super) fn greeting(&self) -> Vec<u8> {
        let marker = format!("echo {MARKER}; ");
        [marker.as_bytes(), &self.program, b" version --capabilities && ", &self.exec(&["serve"])].concat()
    }

    fn exec(&self, words: &[&str]) -> Vec<u8> {
        let mut line = [b"exec ", &self.program[..]].concat();
        for word in words.iter().chain(&["--quiet"]) {
            line.push(b' ');
            line.extend(quote(word.as_bytes()));
        }
        [&line[..], &self.store_flag].concat()
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::process::Command;

    use super::*;

    #[test]
    fn every_byte_reaches_the_program_as_it_is() {
        let word: Vec<u8> = (1..=255).chain(*b" $(echo a) `echo b` \\' ~ *").collect();
        for shell in ["sh", "bash"] {
            let line = [&b"printf %s "[..], &quote(&word)].concat();
            let output = Command::new(shell).arg("-c").arg(OsStr::from_bytes(&line)).output().unwrap();
            assert_eq!(output.stdout, word, "{shell}");
        }
    }
}
