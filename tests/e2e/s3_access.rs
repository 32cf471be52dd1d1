//! Getting into a bucket: credentials, refusals, and servers that are busy. Every address here is on loopback.

use std::fs;
use std::process::Command;

use snapdir_testkit::http::{Reply, Server};

use crate::support::bucket::{Cloud, KEYS};
use crate::support::{Run, SAMPLE_ID, Sandbox};

fn without_keys(mut command: Command) -> Command {
    command.env_remove(KEYS[0].0).env_remove(KEYS[1].0);
    command
}

/// Plays both an S3 server with an empty bucket and, below `/latest`, an instance's metadata service.
fn mock() -> Server {
    Server::start(|request| match request.path() {
        "/latest/api/token" => Reply::new(200, "token"),
        "/latest/meta-data/iam/security-credentials/" => Reply::new(200, "role"),
        "/latest/meta-data/iam/security-credentials/role" => Reply::new(
            200,
            r#"{"AccessKeyId":"ROLEKEY","SecretAccessKey":"s","Token":"t","Expiration":"2999-01-01T00:00:00Z"}"#,
        ),
        _ if request.target.contains("list-type") => Reply::new(200, "<ListBucketResult></ListBucketResult>"),
        _ => Reply::new(404, ""),
    })
}

fn list_at(server: &Server, here: &Sandbox, flags: &[&str]) -> Command {
    let mut command = here.command(&[&["list", "--store", "s3://bucket/store"], flags].concat());
    command.env("AWS_ENDPOINT_URL", server.url("")).env("AWS_EC2_METADATA_SERVICE_ENDPOINT", server.url(""));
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
    assert!(server.requests().last().unwrap().header("authorization").unwrap().contains("ROLEKEY"));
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
    let signature = server.requests().last().unwrap().header("authorization").unwrap().to_owned();
    assert!(signature.contains("LABKEY") && signature.contains("/eu-north-1/s3/"), "{signature}");
}

#[test]
fn slow_down_is_obeyed_for_reads_and_listings() {
    let server = Server::start(|request| match (request.index % 2, request.target.contains("list-type")) {
        (0, _) => Reply::new(503, "<Error><Code>SlowDown</Code></Error>"),
        (_, true) => Reply::new(200, "<ListBucketResult></ListBucketResult>"),
        (_, false) => Reply::new(404, ""),
    });
    Run::of(list_at(&server, &Sandbox::new(), &["-v"]).envs(KEYS)).ok().says("SlowDown");
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn a_push_gets_through_a_server_that_turns_requests_away() {
    let cloud = Cloud::with(
        "test",
        "if ($connection_requests = 3) { add_header Connection close always; return 503; }",
    );
    crate::support::bucket::write_noise(&cloud.here, "t", 0..3, 17 << 20);
    let id = cloud.there(&["stage", "t"]).id();
    assert_eq!(cloud.run(&["pull", "@", &id]).id(), id);
    let log = cloud.proxy.log();
    assert!(log.iter().filter(|request| request.status == 503).count() >= 3, "{log:#?}");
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
