//! Turning what ssh and a remote command printed into an error with its own cause and next step.

use std::io;

use snapdir_core::{ErrorClass, Failure, StoreError};
use snapdir_util::escape;

use super::SshAddress;

const RUN_AGAIN: &str = "run the command again; what arrived is kept";

fn failure(class: ErrorClass, message: String, hint: impl Into<String>) -> StoreError {
    Failure::new(class, message).with_hint(hint).into()
}

/// The lines of `output` that say something, safe to print.
pub(super) fn lines(output: &[u8]) -> impl DoubleEndedIterator<Item = String> {
    output.split(|&b| b == b'\n').map(<[u8]>::trim_ascii).filter(|line| !line.is_empty()).map(escape)
}

/// The last lines of `output`, on one.
fn last_words(output: &[u8], count: usize) -> String {
    let mut last: Vec<_> = lines(output).rev().take(count).collect();
    last.reverse();
    last.join("; ")
}

fn mentions(output: &[u8], phrases: &[&str]) -> bool {
    let text = String::from_utf8_lossy(output);
    phrases.iter().any(|phrase| text.contains(phrase))
}

/// A command that tries the same login without snapdir.
fn plain_ssh(address: &SshAddress) -> String {
    format!("ssh {}{}", address.port.map_or(String::new(), |port| format!("-p {port} ")), address.login())
}

pub(super) fn no_client(error: io::Error) -> StoreError {
    let hint = "install the OpenSSH client (on Debian, openssh-client)";
    failure(ErrorClass::Failed, format!("cannot run ssh: {error}"), hint)
}

pub(super) fn bad_config(stderr: &[u8]) -> StoreError {
    let message = format!("ssh refuses its configuration: {}", last_words(stderr, 3));
    failure(ErrorClass::Failed, message, "correct ~/.ssh/config, or the file that --ssh-config names")
}

/// ssh ended before it had logged in.
pub(super) fn login_failed(address: &SshAddress, log: &[u8]) -> StoreError {
    let (host, said, ssh) = (address.login(), last_words(log, 2), plain_ssh(address));
    if mentions(log, &["IDENTIFICATION HAS CHANGED", "REVOKED HOST KEY"]) {
        let hint = format!("ask its administrator whether the key changed; `{ssh}` shows the details");
        failure(ErrorClass::Failed, format!("the host key of {host} is not the one on record: {said}"), hint)
    } else if mentions(log, &["Host key verification failed"]) {
        let hint = format!("run `{ssh}` once, and check the fingerprint before you accept it");
        failure(ErrorClass::Failed, format!("the host key of {host} is not trusted: {said}"), hint)
    } else if mentions(log, &["Permission denied (", "authentication failures", "Authentication failed"]) {
        let hint = format!("check the user and key with `{ssh}`; a password can be asked only on a terminal");
        failure(ErrorClass::Failed, format!("authentication to {host} failed: {said}"), hint)
    } else if mentions(log, &["Unable to negotiate"]) {
        failure(ErrorClass::Failed, format!("cannot log in to {host}: {said}"), format!("see `{ssh} -v`"))
    } else if mentions(log, &["Name or service not known", "nodename nor servname", "No address associated"])
    {
        let hint = "check the name; a local folder with a colon in its name needs ./ in front";
        failure(ErrorClass::NotFound, format!("cannot reach {host}: {said}"), hint)
    } else {
        let hint =
            format!("check the name, the port and the network with `{ssh}`, and run the command again");
        failure(ErrorClass::Temporary, format!("cannot reach {host}: {said}"), hint)
    }
}

/// A session ended without an exit code. `log` is that of the master.
pub(super) fn lost(address: &SshAddress, log: &[u8]) -> StoreError {
    let said = last_words(log, 1);
    let cause = if said.is_empty() { "it dropped, or snapdir was killed there" } else { &said };
    failure(ErrorClass::Temporary, format!("lost the connection to {}: {cause}", address.login()), RUN_AGAIN)
}

pub(super) fn stalled(address: &SshAddress, seconds: u64) -> StoreError {
    let message = format!("timed out: snapdir on {} has not answered for {seconds} s", address.login());
    failure(ErrorClass::Temporary, message, RUN_AGAIN)
}

pub(super) fn session_refused(address: &SshAddress) -> StoreError {
    let message = format!("{} accepts the login, but refuses to run a command", address.login());
    failure(ErrorClass::Temporary, message, "check MaxSessions in its sshd_config")
}

/// The kind of the error tells a caller that waiting a moment will not help.
pub(super) fn disk_full(address: &SshAddress) -> StoreError {
    let source = io::Error::new(io::ErrorKind::StorageFull, "the remote disk is full, or over its quota");
    StoreError::Io { action: "write to", path: address.to_string().into(), source }
}

/// A remote command failed. Ours gives the class as its exit code; upstream always exits 1.
pub(super) fn command_failed(address: &SshAddress, code: i32, stderr: &[u8]) -> StoreError {
    if mentions(stderr, &["No space left on device", "quota exceeded", "free some space"]) {
        return disk_full(address);
    }
    let host = address.login();
    // A login script may have printed to stderr before.
    let after = |prefix| lines(stderr).filter_map(move |line| Some(line.strip_prefix(prefix)?.to_owned()));
    let said = after("error: ").next_back().unwrap_or_else(|| last_words(stderr, 1));
    let class = match code {
        126 | 127 => {
            let hint = "copy the snapdir binary there; if it is not on the PATH that ssh commands get, pass \
                        --remote-snapdir PATH";
            return failure(
                ErrorClass::Failed,
                format!("there is no snapdir to run on {host}: {said}"),
                hint,
            );
        }
        3 => ErrorClass::Integrity,
        4 => ErrorClass::NotFound,
        75 | 128.. => ErrorClass::Temporary,
        _ if mentions(stderr, &["manifest not found"]) => ErrorClass::NotFound,
        _ if mentions(stderr, &["object not found", "integrity"]) => ErrorClass::Integrity,
        _ => ErrorClass::Failed,
    };
    let said = if said.is_empty() { format!("snapdir exited with {code}") } else { said };
    let hints: Vec<_> = after("hint: ").take(3).map(|hint| format!("on {host}: {hint}")).collect();
    let hint = match hints[..] {
        [] if class == ErrorClass::Temporary => RUN_AGAIN.to_owned(),
        [] => format!("check the store {address}"),
        _ => hints.join("\n"),
    };
    failure(class, format!("on {host}: {said}"), hint)
}

/// Something else than snapdir wrote to the session's stdout.
pub(super) fn foreign_output(address: &SshAddress, output: &[u8]) -> StoreError {
    let shown = escape(&output.trim_ascii()[..output.trim_ascii().len().min(200)]);
    let found = if shown.is_empty() { "nothing".to_owned() } else { format!("'{shown}'") };
    let message = format!("expected an answer from snapdir on {}, found {found}", address.login());
    let hint = "a login script, wrapper or forced command there prints to stdout or runs another program; \
                make it quiet for commands, or pass --remote-snapdir PATH";
    failure(ErrorClass::Failed, message, hint)
}
