//! Getting into a bucket: credentials, refusals, and servers that are busy. Every address here is on loopback.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use snapdir_testkit::http::{Reply, Request, Server};

use crate::support::bucket::{Cloud, KEYS, write_noise};
use crate::support::{Run, SAMPLE_ID, Sandbox};

fn without_keys(mut command: Command) -> Command {
    command.env_remove(KEYS[0].0).env_remove(KEYS[1].0);
    command
}

/// Plays an S3 server with an empty bucket, its token service and, below `/latest`, an instance's metadata service.
fn mock() -> Server {
    Server::start(|request| match request.path() {
        "/latest/api/token" => Reply::new(200, "token"),
        "/latest/meta-data/iam/security-credentials/" => Reply::new(200, "role"),
        "/latest/meta-data/iam/security-credentials/role" => Reply::new(
            200,
            r#"{"AccessKeyId":"ROLEKEY","SecretAccessKey":"s","Token":"t","Expiration":"2999-01-01T00:00:00Z"}"#,
        ),
        _ if request.target.contains("WebIdentityToken=jwt") => Reply::new(
            200,
            "<R><AssumeRoleWithWebIdentityResult><Credentials><AccessKeyId>WEBKEY</AccessKeyId>\
             <SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken>\
             <Expiration>2999-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleWithWebIdentityResult></R>",
        ),
        _ => empty_bucket(request),
    })
}

fn empty_bucket(request: &Request) -> Reply {
    match request.target.contains("list-type") {
        true => Reply::new(200, "<ListBucketResult></ListBucketResult>"),
        false => Reply::new(404, ""),
    }
}

fn last_signature(server: &Server) -> String {
    server.requests().last().unwrap().header("authorization").unwrap().to_owned()
}

fn list_at(server: &Server, here: &Sandbox, flags: &[&str]) -> Command {
    at(server, here, &[&["list"], flags].concat())
}

/// `snapdir ARGS` on a store whose every service is `server`.
fn at(server: &Server, here: &Sandbox, args: &[&str]) -> Command {
    let mut command = here.command(&[args, &["--store", "s3://bucket/store"]].concat());
    command.env("AWS_ENDPOINT_URL", server.url("")).env("AWS_EC2_METADATA_SERVICE_ENDPOINT", server.url(""));
    // Should an endpoint be overlooked, the request still stays on this machine.
    command.env("https_proxy", server.url(""));
    command
}

#[test]
fn without_credentials_nothing_is_asked_of_anyone() {
    let (server, here) = (mock(), Sandbox::new());
    Run::of(&mut list_at(&server, &here, &[])).exits(1).says("no credentials").says("--no-sign-request");
    assert_eq!(server.connections(), 0);
    Run::of(&mut list_at(&server, &here, &["--no-sign-request"])).ok();
    assert!(
        server
            .requests()
            .iter()
            .all(|r| r.header("authorization").is_none() && r.path().starts_with("/bucket"))
    );
}

#[test]
fn a_machines_role_is_used_only_on_request() {
    let (server, here) = (mock(), Sandbox::new());
    let list = || list_at(&server, &here, &["--instance-metadata"]);
    Run::of(list().env("AWS_EC2_METADATA_DISABLED", "true")).exits(1).says("no credentials");
    assert_eq!(server.connections(), 0);
    Run::of(&mut list()).ok();
    assert!(last_signature(&server).contains("ROLEKEY"));
}

#[test]
fn a_profile_names_keys_region_and_endpoint() {
    let (server, here) = (mock(), Sandbox::new());
    let config = format!("[profile lab]\nregion = eu-north-1\nendpoint_url = {}\n", server.url(""));
    fs::create_dir(here.home().join(".aws")).unwrap();
    fs::write(here.home().join(".aws/config"), config).unwrap();
    fs::write(
        here.home().join(".aws/credentials"),
        "[lab]\naws_access_key_id = LABKEY\naws_secret_access_key = s\n",
    )
    .unwrap();
    let list = |profile| {
        let mut command = here.command(&["list", "--store", "s3://bucket/store"]);
        // Should the profile's endpoint be overlooked, the request still stays on this machine.
        Run::of(command.env("AWS_PROFILE", profile).env("https_proxy", server.url("")))
    };
    list("typo").exits(1).says("no AWS profile 'typo'");
    list("lab").ok();
    let signature = last_signature(&server);
    assert!(signature.contains("LABKEY") && signature.contains("/eu-north-1/s3/"), "{signature}");
}

#[test]
fn a_profile_can_name_a_program_that_prints_keys() {
    let (server, here) = (mock(), Sandbox::new());
    here.write("config", "[default]\ncredential_process = cat keys.json\n[profile sso]\nsso_session = lab\n");
    let list = |profile| {
        Run::of(list_at(&server, &here, &[]).env("AWS_CONFIG_FILE", "config").env("AWS_PROFILE", profile))
    };
    list("sso").exits(1).says("aws configure export-credentials");
    here.write("keys.json", "hunter2");
    assert!(!list("default").exits(1).says("printed no JSON").stderr.contains("hunter2"));
    here.write(
        "keys.json",
        r#"{"Version":1,"AccessKeyId":"OWNKEY","SecretAccessKey":"s","SessionToken":"t"}"#,
    );
    list("default").ok();
    assert!(last_signature(&server).contains("OWNKEY"));
    assert!(server.requests().iter().all(|request| request.header("x-amz-security-token") == Some("t")));
}

#[test]
fn a_web_identity_goes_to_the_users_own_endpoint_and_into_no_message() {
    let (server, here) = (mock(), Sandbox::new());
    let identity = [("AWS_WEB_IDENTITY_TOKEN_FILE", "token"), ("AWS_ROLE_ARN", "arn:aws:iam::1:role/lab")];
    let list = || Run::of(list_at(&server, &here, &["-v"]).envs(identity));
    here.write("token", "hunter2");
    assert!(!list().exits(1).says("the token service").stderr.contains("hunter2"));
    here.write("token", "jwt");
    list().ok();
    assert!(last_signature(&server).contains("WEBKEY"));
}

#[test]
fn a_bucket_in_another_region_is_signed_for_there() {
    let server = Server::start(|request| match request.header("authorization") {
        Some(signature) if signature.contains("/eu-west-3/s3/") => empty_bucket(request),
        _ => Reply::new(301, "").header("x-amz-bucket-region", "eu-west-3"),
    });
    Run::of(list_at(&server, &Sandbox::new(), &[]).envs(KEYS)).ok().says("no snapshots");
    let is_misdirected = |request: &&Request| request.header("authorization").unwrap().contains("us-east-1");
    assert_eq!(server.requests().iter().filter(is_misdirected).count(), 1);
}

#[test]
fn slow_down_is_obeyed_for_reads_and_listings() {
    let server = Server::start(|request| match request.index % 2 {
        0 => Reply::new(503, "<Error><Code>SlowDown</Code></Error>"),
        _ => empty_bucket(request),
    });
    Run::of(list_at(&server, &Sandbox::new(), &["-v"]).envs(KEYS)).ok().says("SlowDown");
}

#[test]
fn the_network_flags_of_a_fetch_hold_for_its_bucket() {
    let (server, here) = (Server::start(|_| Reply::new(503, "")), Sandbox::new());
    here.write("file", "content");
    Run::of(at(&server, &here, &["fetch", "file", "--retries", "1"]).envs(KEYS)).exits(75);
    assert_eq!(server.requests().len(), 2);
}

#[test]
fn a_key_that_a_deletion_leaves_is_retried_or_refused_by_its_code() {
    for (code, exit) in [("SlowDown", 0), ("AccessDenied", 1)] {
        let is_first = AtomicBool::new(true);
        let server = Server::start(move |request| match request.method.as_str() {
            "POST" if is_first.swap(false, Relaxed) => Reply::new(
                200,
                format!(
                    "<DeleteResult><Error><Key>store/.tags/v</Key><Code>{code}</Code><Message>no</Message></Error>\
                     </DeleteResult>"
                ),
            ),
            "POST" => {
                Reply::new(200, "<DeleteResult><Deleted><Key>store/.tags/v</Key></Deleted></DeleteResult>")
            }
            _ if request.path().ends_with(".tags/v") => Reply::new(200, format!("{SAMPLE_ID}\n"))
                .header("last-modified", "Sun, 06 Nov 1994 08:49:37 GMT")
                .header("etag", "\"1\""),
            _ => empty_bucket(request),
        });
        let here = Sandbox::new();
        let mut command = at(&server, &here, &["tag", "--delete", "v", "-v"]);
        let run = Run::of(command.envs(KEYS)).exits(exit).says(code);
        assert_eq!(run.stderr.contains("the bucket's policy"), exit == 1, "{run:?}");
    }
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn a_push_gets_through_a_server_that_turns_requests_away() {
    let cloud = Cloud::with(
        "test",
        "if ($connection_requests = 3) { add_header Connection close always; return 503; }",
    );
    write_noise(&cloud.here, "t", 0..3, 17 << 20);
    let id = cloud.there(&["stage", "t"]).id();
    assert_eq!(cloud.run(&["pull", "@", &id]).id(), id);
    let log = cloud.proxy.log();
    assert!(log.iter().filter(|request| request.status == 503).count() >= 3, "{log:#?}");
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn an_upload_may_take_longer_than_the_timeout() {
    let cloud = Cloud::new();
    write_noise(&cloud.here, "t", 0..1, 3 << 20);
    let id = cloud.run(&["stage", "t"]).id();
    cloud.run(&["push", &id, "@", "--timeout", "1s", "--max-bandwidth", "500K"]).ok();
    cloud.there(&["verify"]).ok().prints("1 object sound");
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn an_error_inside_a_success_commits_nothing() {
    let cloud = Cloud::with(
        "test",
        r#"if ($request ~ "^POST .*uploadId") { return 200 '<Error><Code>InternalError</Code></Error>'; }"#,
    );
    write_noise(&cloud.here, "t", 0..1, 17 << 20);
    let id = cloud.run(&["stage", "t"]).id();
    cloud.run(&["push", &id, "@", "--retries", "0"]).exits(75).says("InternalError");
    assert_eq!((cloud.list(".objects").len(), cloud.list(".manifests").len()), (0, 0));
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn a_server_without_conditional_writes_keeps_its_tags() {
    let cloud = Cloud::with("test", "if ($http_if_none_match) { return 501; }");
    cloud.here.sample("v");
    cloud.there(&["stage", "v", "--tag", "v"]).ok();
    cloud.there(&["stage", "v/a", "--tag", "v"]).exits(1).says("--force");
    assert_eq!(cloud.there(&["tag", "v"]).id(), SAMPLE_ID);
    assert!(cloud.proxy.log().iter().any(|request| request.status == 501));
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn reading_a_snapshot_needs_no_permission_but_to_get_objects() {
    let cloud = Cloud::new();
    cloud.here.sample("v");
    write_noise(&cloud.here, "v", 0..1, 8 << 20);
    let id = cloud.there(&["stage", "v", "--tag", "v"]).id();
    let requests = cloud.requests_of(|| {
        assert_eq!(cloud.run(&["pull", "@", "v"]).id(), id);
        cloud.there(&["checkout", "v", "out"]).ok();
        cloud.there(&["ls", "v"]).ok();
        cloud.there(&["cat", &id, "foo.txt"]).ok();
    });
    // Without leave to list, S3 answers 403 where it would answer 404.
    assert!(
        requests.iter().all(|r| r.method == "GET" && r.status < 300 && !r.target.contains('?')),
        "{requests:#?}"
    );
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn a_public_bucket_is_read_without_keys_and_as_a_web_store() {
    let (cloud, other) = (Cloud::with("public", ""), Sandbox::new());
    cloud.here.sample("v");
    cloud.there(&["stage", "v", "--tag", "v"]).ok();
    let anonymous =
        |args: &[&str]| Run::of(without_keys(cloud.command_on(&other, args)).arg("--no-sign-request"));
    assert_eq!(anonymous(&["pull", "@", "v"]).id(), SAMPLE_ID);
    anonymous(&["verify", "--store", "@"]).ok();
    anonymous(&["push", "v", "@"]).ok().says("nothing to send");
    other.sample("w");
    fs::write(other.path("w/new"), "new").unwrap();
    anonymous(&["push", &other.run(&["stage", "w"]).id(), "@"]).exits(1).says("403");
    let web = cloud.url.replace("s3:/", &cloud.proxy.url(""));
    assert_eq!(Sandbox::new().run(&["pull", &web, "v"]).id(), SAMPLE_ID);
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn refusals_name_their_cause() {
    let cloud = Cloud::new();
    cloud.here.sample("v");
    cloud.run(&["stage", "v", "--tag", "v"]).ok();
    let run = Run::of(cloud.command(&["push", "v", "@", "-v"]).env("AWS_SECRET_ACCESS_KEY", "hunter2"));
    assert!(!run.exits(1).says("AWS_SECRET_ACCESS_KEY").stderr.contains("hunter2"));
    cloud.run(&["push", "v", "s3://no-such-bucket/store"]).exits(4).says("creates no bucket");
    cloud.put("thesis.tex", "");
    cloud.run(&["push", "v", "@"]).exits(1).says("thesis.tex");
    cloud.put(".snapdir-store.json", r#"{"format":2}"#);
    cloud.run(&["push", "v", "@"]).exits(1).says("format 2");
    assert_eq!(cloud.list("").len(), 2);
}
