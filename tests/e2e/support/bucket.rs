//! A prefix of its own on the S3 server of `scripts/s3-server`, and a sandbox that reaches it.
//!
//! The bucket is looked at with curl, and snapdir reaches it through nginx, whose log counts the requests.

use std::process::Command;

use snapdir_testkit::nginx::{Logged, Nginx};
use snapdir_testkit::noise;

use super::{Run, Sandbox};

pub(crate) const KEYS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "testsecret")];

/// The server's URL.
pub(crate) fn endpoint() -> String {
    let url = std::env::var("SNAPDIR_TEST_S3").expect("run `eval \"$(scripts/s3-server start DIR)\"` first");
    assert!(url.starts_with("http://127.0.0.1:"), "SNAPDIR_TEST_S3 must be a server on loopback");
    url
}

pub(crate) struct Cloud {
    pub(crate) here: Sandbox,
    pub(crate) proxy: Nginx,
    /// `s3://bucket/prefix`.
    pub(crate) url: String,
    bucket: &'static str,
    prefix: String,
}

impl Cloud {
    pub(crate) fn new() -> Self {
        Self::with("test", "")
    }

    /// `directives` go into the proxy's `location` block.
    pub(crate) fn with(bucket: &'static str, directives: &str) -> Self {
        let (here, prefix) = (Sandbox::new(), format!("{}/store", snapdir_util::fs::unique_name()));
        let location = format!(
            "client_max_body_size 0; location / {{ {directives} proxy_pass {}; proxy_http_version 1.1;
             proxy_set_header Host $http_host; proxy_request_buffering off; proxy_buffering off; }}",
            endpoint()
        );
        let proxy = Nginx::with(&here.path(""), &location);
        Self { here, proxy, url: format!("s3://{bucket}/{prefix}"), bucket, prefix }
    }

    /// `snapdir ARGS` on `machine`, with `@` in an argument's front standing for the store's URL.
    pub(crate) fn command_on(&self, machine: &Sandbox, args: &[&str]) -> Command {
        let mut command = machine.command(&[]);
        command.args(
            args.iter().map(|&arg| arg.strip_prefix('@').map_or(arg.into(), |rest| self.url.clone() + rest)),
        );
        command
            .envs(KEYS)
            .env("AWS_ENDPOINT_URL", self.proxy.url(""))
            .env("AWS_EC2_METADATA_DISABLED", "true");
        command
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        self.command_on(&self.here, args)
    }

    pub(crate) fn run_on(&self, machine: &Sandbox, args: &[&str]) -> Run {
        Run::of(&mut self.command_on(machine, args))
    }

    pub(crate) fn run(&self, args: &[&str]) -> Run {
        self.run_on(&self.here, args)
    }

    /// Runs `snapdir --store URL ARGS`.
    pub(crate) fn there(&self, args: &[&str]) -> Run {
        self.run(&[&["--store", "@"], args].concat())
    }

    /// The requests that `work` makes.
    pub(crate) fn requests_of(&self, work: impl FnOnce()) -> Vec<Logged> {
        let before = self.proxy.log().len();
        work();
        self.proxy.log().split_off(before)
    }

    fn curl(&self, target: &str, args: &[&str]) -> String {
        let mut curl = self.here.program("curl");
        curl.args(["-fsS", "--aws-sigv4", "aws:amz:us-east-1:s3", "--user", "test:testsecret"]);
        curl.args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]).args(args);
        Run::of(curl.arg(format!("{}/{}{target}", endpoint(), self.bucket))).ok().stdout
    }

    fn keys_in(&self, query: &str) -> Vec<String> {
        let listing = self.curl(&query.replace('/', "%2F"), &[]);
        assert!(listing.contains("<IsTruncated>false"), "{listing}");
        let key = |text: &str| Some(text.split_once("</Key>")?.0[self.prefix.len() + 1..].to_owned());
        listing.split("<Key>").skip(1).filter_map(key).collect()
    }

    /// The paths in the store that start with `start`.
    pub(crate) fn list(&self, start: &str) -> Vec<String> {
        self.keys_in(&format!("?list-type=2&prefix={}/{start}", self.prefix))
    }

    /// The paths of the multipart uploads that are neither finished nor aborted.
    pub(crate) fn open_uploads(&self) -> Vec<String> {
        self.keys_in(&format!("?prefix={}/&uploads=", self.prefix))
    }

    /// Copies a file of the sandbox to `path` in the store.
    pub(crate) fn upload(&self, file: &str, path: &str) {
        self.curl(&format!("/{}/{path}", self.prefix), &["-T", file]);
    }

    pub(crate) fn put(&self, path: &str, content: impl AsRef<[u8]>) {
        self.here.write("to-upload", content);
        self.upload("to-upload", path);
    }

    pub(crate) fn download(&self, path: &str, file: &str) {
        self.curl(&format!("/{}/{path}", self.prefix), &["--create-dirs", "-o", file]);
    }

    pub(crate) fn delete(&self, path: &str) {
        self.curl(&format!("/{}/{path}", self.prefix), &["-X", "DELETE"]);
    }
}

/// Writes one incompressible file of `size` bytes into `dir` for each of `seeds`.
pub(crate) fn write_noise(machine: &Sandbox, dir: &str, seeds: impl IntoIterator<Item = u64>, size: usize) {
    for seed in seeds {
        machine.write(&format!("{dir}/{size}-{seed:05}"), noise(seed ^ (size as u64) << 32, size));
    }
}
