//! A later run over the same scratch folder. Dropping a download saves nothing, so it stands for a kill.

use std::fs;
use std::path::Path;

use snapdir_net::{ErrorClass, Plan};
use snapdir_testkit::http::{Content, Reply, Request, Server};
use tempfile::TempDir;

use crate::support::*;

const RESUMED: bool = true;
const AFRESH: bool = false;

/// Leaves the first half of a file of 2 MiB in the spool.
pub(crate) fn half_done(server: &Server) -> (TempDir, Plan) {
    let folder = tempfile::tempdir().unwrap();
    let plan = in_folder(plan(server), &folder);
    let mut first = plan.clone();
    first.tail_first = true;
    let download = User::new().open(&first);
    download.want(vec![0..MIB as u64]);
    read(&download, 0..MIB).unwrap();
    download.flush().unwrap();
    download.discard(MIB as u64..u64::MAX);
    download.flush().unwrap();
    (folder, plan)
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[track_caller]
fn finish(plan: &Plan, content: &Content, resumed: bool) -> User {
    let user = User::new();
    let download = user.open(plan);
    assert_eq!(download.info().resumed, resumed);
    assert!(read(&download, 0..usize::MAX).unwrap() == *content.bytes());
    user
}

#[test]
fn only_what_is_missing_is_downloaded() {
    let content = noise(1, 2 * MIB);
    let server = Server::serving(&content);
    let (_folder, plan) = half_done(&server);
    let user = finish(&plan, &content, RESUMED);
    assert!((MIB..MIB + 32 * KIB).contains(&user.downloaded()));
    assert_eq!(*user.log.notices.lock(), "");
}

#[test]
fn unreleased_bytes_are_saved_and_synced_without_being_asked() {
    let (content, folder) = (noise(1, MIB), tempfile::tempdir().unwrap());
    let server = Server::serving(&content);
    let mut plan = in_folder(plan(&server), &folder);
    (plan.sync_min_bytes, plan.sync_min_time) = (MIB as u64, std::time::Duration::ZERO);
    let download = User::new().open(&plan);
    read(&download, 0..MIB).unwrap();
    eventually(|| folder.path().join("download.synced").exists());
    drop(download);
    // A power cut takes the record that was not synced.
    fs::write(folder.path().join("download.now"), "").unwrap();
    assert!(finish(&plan, &content, RESUMED).downloaded() < 32 * KIB);
}

#[test]
fn released_bytes_are_not_downloaded_again_but_still_vouched_for() {
    let content = noise(1, 2 * MIB);
    let server = serve(&content, |content, request| content.reply(request).without("ETag"));
    let (_folder, mut plan) = half_done(&server);
    plan.start = MIB as u64;
    let user = User::new();
    let download = user.open(&plan);
    download.discard(0..MIB as u64);
    assert!(read(&download, MIB..usize::MAX).unwrap() == content.bytes()[MIB..]);
    assert!(user.downloaded() < MIB + 128 * KIB);
    download.discard(0..u64::MAX);
    download.sync().unwrap();
    drop(download);

    content.swap(snapdir_testkit::noise(2, 2 * MIB));
    finish(&plan, &content, AFRESH).noticed("starting on the new version");
}

#[test]
fn a_damaged_spool_costs_time_only() {
    let content = noise(1, 2 * MIB);
    let server = Server::serving(&content);
    let damages: [fn(&Path); 5] = [
        |path| edit(path, |bytes| bytes[600 * KIB] ^= 1),
        |path| edit(path, |bytes| bytes.truncate(700 * KIB)),
        |path| edit(path, |bytes| bytes.fill(0)),
        |path| edit(path, |bytes| bytes[9] ^= 1),
        |path| fs::remove_file(path).unwrap(),
    ];
    for damage in damages {
        let (folder, plan) = half_done(&server);
        damage(&folder.path().join("0.spool"));
        finish(&plan, &content, RESUMED).noticed("damaged or gone");
    }
}

#[test]
fn without_a_sound_record_nothing_is_resumed() {
    let content = noise(1, 2 * MIB);
    let server = Server::serving(&content);
    let damages: [(_, fn(&Path)); 4] = [
        ("damaged", |path| edit(path, |bytes| bytes[60] ^= 1)),
        ("damaged", |path| edit(path, |bytes| bytes.truncate(60))),
        ("in a format", |path| edit(path, |bytes| bytes["snapdir download ".len()] = b'2')),
        ("missing", |path| fs::remove_file(path).unwrap()),
    ];
    for (words, damage) in damages {
        let (folder, mut plan) = half_done(&server);
        damage(&folder.path().join("download.now"));
        fs::write(folder.path().join("journal"), "the caller's").unwrap();
        plan.start = MIB as u64;
        finish(&plan, &content, AFRESH).noticed(words);
        assert!(folder.path().join("journal").exists());
    }
}

#[test]
fn another_etag_for_the_same_bytes_still_resumes() {
    let content = noise(1, 2 * MIB);
    let server = serve(&content, |content, request| {
        content.reply_tagged(request, if request.target.ends_with("renewed") { "\"b\"" } else { "\"a\"" })
    });
    let (_folder, mut plan) = half_done(&server);
    plan.parts = vec![url(server.url("/file?token=renewed"))];
    assert!(finish(&plan, &content, RESUMED).downloaded() < MIB + 256 * KIB);
}

#[test]
fn a_new_version_is_never_joined_to_the_old() {
    for length in [2 * MIB, 3 * MIB, 10] {
        for etag in [None, Some("W/\"weak\""), Some("\"stuck\"")] {
            let content = noise(1, 2 * MIB);
            let server = serve(&content, move |content, request| match etag {
                Some(etag) => content.reply_tagged(request, etag),
                None => content.reply(request),
            });
            let (_folder, plan) = half_done(&server);
            content.swap(snapdir_testkit::noise(2, length));
            finish(&plan, &content, AFRESH).noticed("starting on the new version");
        }
    }
}

#[test]
fn without_ranges_one_changed_byte_is_caught() {
    let content = noise(1, 2 * MIB);
    let server = serve(&content, |content, request| content.reply(&request.without("range")).without("ETag"));
    let (_folder, plan) = half_done(&server);
    finish(&plan, &content, RESUMED);

    let (_folder, plan) = half_done(&server);
    let mut bytes = content.bytes().to_vec();
    bytes[777_777] ^= 1;
    content.swap(bytes);
    assert_eq!(User::new().fetch(&plan).unwrap_err().class(), ErrorClass::Changed);
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_temporary_and_names_the_path() {
    let (server, folder) = (Server::serving(&noise(1, KIB)), tempfile::tempdir().unwrap());
    let download = User::new().open(&in_folder(plan(&server), &folder));
    std::os::unix::fs::symlink("/dev/full", folder.path().join("0.spool")).unwrap();
    let error = download.flush().unwrap_err();
    assert!(error.class() == ErrorClass::Temporary && error.to_string().contains("0.spool"), "{error}");
}

#[test]
fn the_epoch_lasts_as_long_as_the_saved_state() {
    let (content, folder, user) = (noise(1, KIB), tempfile::tempdir().unwrap(), User::new());
    let server = Server::serving(&content);
    let plan = in_folder(plan(&server), &folder);
    let unsaved = user.open(&plan).epoch();
    let download = user.open(&plan);
    download.stop();
    assert_eq!(download.read_at(0).unwrap_err().class(), ErrorClass::Interrupted);
    assert_eq!(download.spooled(), 0);
    download.flush().unwrap();
    assert_eq!(download.spooled(), KIB as u64);
    assert_ne!(download.epoch(), unsaved);
    assert_eq!(user.open(&plan).epoch(), download.epoch());
    content.swap(snapdir_testkit::noise(2, KIB));
    assert_ne!(user.open(&plan).epoch(), download.epoch());
}

#[test]
fn stopping_ends_a_read_that_waits() {
    let server = serve(&noise(1, MIB), |content, request| content.reply(request).stall_after(KIB));
    let user = User::with(|options| options.stall_timeout = std::time::Duration::ZERO);
    let download = user.open(&plan(&server));
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| read(&download, 0..MIB));
        eventually(|| user.downloaded() == 4 * KIB);
        download.stop();
        assert_eq!(reader.join().unwrap().unwrap_err().class(), ErrorClass::Interrupted);
    });
}

#[test]
fn a_login_page_in_place_of_the_rest_costs_nothing_that_was_saved() {
    let content = noise(1, 2 * MIB);
    let manners: [fn(&Request) -> Reply; 4] = [
        |_| Reply::new(200, "<html>Log in</html>").header("Content-Type", "text/html"),
        |_| Reply::new(202, "<html>Log in</html>").header("Content-Type", "text/html"),
        |_| Reply::new(200, r#"{"error": "log in"}"#).header("Content-Type", "application/json"),
        login_page,
    ];
    for manner in manners {
        let server = serve(&content, move |content, request| match request.target.ends_with("expired") {
            true => manner(request),
            false => content.reply(request),
        });
        let (_folder, plan) = half_done(&server);
        let mut expired = plan.clone();
        expired.parts = vec![url(server.url("/file?token=expired"))];
        let error = User::with(|options| options.retry.retries = 1).try_open(&expired).unwrap_err();
        assert!(
            error.class() == ErrorClass::Temporary && error.to_string().contains("instead of"),
            "{error}"
        );
        assert!(finish(&plan, &content, RESUMED).downloaded() < MIB + 32 * KIB);
    }
}

/// A static file, which honours ranges.
fn login_page(request: &Request) -> Reply {
    Content::new("<html>Log in</html>").reply(request).header("Content-Type", "text/html; charset=utf-8")
}

#[test]
fn a_login_page_that_is_too_short_for_the_range_is_no_change() {
    let content = noise(1, 2 * MIB);
    let server = serve(&content, |content, request| match (request.path(), request.index) {
        ("/login", _) => login_page(request),
        (_, 3..9) => Reply::redirect("/login"),
        _ => content.reply(request).without("ETag"),
    });
    let (user, mut plan) = (User::new(), plan(&server));
    plan.workers = 1;
    user.expect(&plan, &content);
    assert!(user.log.details.lock().contains("a web page instead of the file"));
}
