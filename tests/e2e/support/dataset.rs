//! A tree that is large enough to be interrupted in, packed by the usual tools and served to order.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use snapdir_testkit::http::{Content, Reply, Request, Server};
use snapdir_testkit::noise;

use super::{Run, Sandbox};

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

/// Checkpoints and requests small enough for a few megabytes to have many.
pub(crate) const OFTEN: [&str; 7] = [
    "--checkpoint-min-bytes",
    "128Ki",
    "--checkpoint-min-secs",
    "0",
    "--chunk-size",
    "256Ki",
    "--no-adaptive-chunk-size",
];

/// The name of each form, and the command that makes it of the tree `v`, or of its tar on standard input.
const FORMS: [(&str, &str); 11] = [
    ("v.tar", "cat"),
    ("v.tar.gz", "gzip -1"),
    ("v.tar.zst", "zstd -1"),
    ("frames.tar.zst", "split -b 300k --filter 'zstd -1'"),
    ("v.tar.xz", "xz -0 -T1 --block-size 300KiB"),
    ("v.tar.lz4", "lz4 -B4 -BD"),
    ("v.tar.bz2", "bzip2 -1"),
    ("v.zip", "(cd v; zip -1qry ../made.zip .); cat made.zip"),
    ("v.7z", "(cd v; 7z a -mx1 -ms=500k ../made.7z . >&2); cat made.7z"),
    ("big.gz", "gzip -1 <v/big"),
    ("big", "cat v/big"),
];

/// The tree in `v`, one form of it, and the ID that fetching that must give.
pub(crate) struct Dataset {
    pub(crate) sandbox: Sandbox,
    pub(crate) name: &'static str,
    pub(crate) content: Content,
    pub(crate) id: String,
}

impl Dataset {
    pub(crate) fn new(name: &'static str) -> Self {
        Self::within(Sandbox::new(), name, 1)
    }

    /// 1 MiB of small files, a file of 3 MiB, and more small files. Packing takes a quarter off.
    pub(crate) fn within(sandbox: Sandbox, name: &'static str, seed: u64) -> Self {
        let text =
            |n, length| noise(seed * 1000 + n, length).iter().map(|b| b'0' + b % 64).collect::<Vec<_>>();
        sandbox.write("v/big", text(0, 3 * MIB));
        if !name.starts_with("big") {
            for n in 1..40 {
                sandbox.write(
                    &format!("v/{}/{n}", if n < 32 { "a" } else { "z" }),
                    text(n, 2 * KIB * n as usize),
                );
            }
        }
        let (_, pack) = FORMS.iter().find(|form| form.0 == name).unwrap();
        sandbox
            .sh(&format!("chmod -R u=rwX,go=rX v; tar -C v --sort=name -cf tar .; ({pack}) <tar >{name}"))
            .ok();
        let (content, id) = (Content::new(sandbox.read(name)), sandbox.run(&["id", "v"]).id());
        Self { sandbox, name, content, id }
    }

    pub(crate) fn size(&self) -> usize {
        self.content.bytes().len()
    }

    /// What `sha256sum` or `md5sum` prints for it.
    pub(crate) fn sum(&self, program: &str) -> String {
        self.sandbox.sh(&format!("{program} {} | cut -d' ' -f1", self.name)).ok().stdout.trim().to_owned()
    }

    pub(crate) fn serve(&self, bend: impl Fn(&Content, &Request) -> Reply + Send + Sync + 'static) -> Server {
        let content = self.content.clone();
        Server::start(move |request| bend(&content, request))
    }

    pub(crate) fn url(&self, server: &Server) -> String {
        server.url(&format!("/{}", self.name))
    }

    /// `snapdir fetch` from `server`, with small steps.
    pub(crate) fn command(&self, server: &Server, flags: &[&str]) -> std::process::Command {
        self.sandbox.command(&[&["fetch", &self.url(server)], &OFTEN[..], flags].concat())
    }

    pub(crate) fn fetch(&self, server: &Server, flags: &[&str]) -> Run {
        Run::of(&mut self.command(server, flags))
    }

    /// Fetches, and asserts the right ID, the right tree, and that no scratch is left.
    #[track_caller]
    pub(crate) fn expect(&self, server: &Server, flags: &[&str]) -> Run {
        let run = self.fetch(server, &[flags, &["-o", "out"]].concat()).ok().prints(&self.id);
        self.sandbox.assert_same_tree("v", "out");
        std::fs::remove_dir_all(self.sandbox.path("out")).unwrap();
        assert_eq!(self.scratch(), "", "scratch is left");
        run
    }

    /// Lists the partial downloads and the staged files.
    pub(crate) fn scratch(&self) -> String {
        self.sandbox.sh("find ../store -path '*/partial/*' -o -path '*/.staging/*' -type f").ok().stdout
    }

    #[track_caller]
    pub(crate) fn assert_no_snapshot(&self) {
        assert_eq!(self.sandbox.run(&["list", "--json"]).json()["snapshots"], serde_json::json!([]));
    }

    pub(crate) fn remove_store(&self) {
        self.sandbox.sh("chmod -R u+w ../store; rm -r ../store").ok();
    }

    /// A server that, until it is mended, does `fail` to a reply at the byte two thirds in.
    pub(crate) fn broken(&self, fail: fn(Reply, usize) -> Reply) -> Broken {
        let (mended, at) = (Arc::new(AtomicBool::new(false)), self.size() * 2 / 3);
        let is_mended = mended.clone();
        let server = self.serve(move |content, request| {
            let range = request.range(content.bytes().len()).unwrap_or(0..usize::MAX);
            match content.reply(request) {
                reply if range.contains(&at) && !is_mended.load(SeqCst) => fail(reply, at - range.start),
                reply => reply,
            }
        });
        Broken { server, mended }
    }

    /// Has a fetch fail two thirds in, and gives its server, which works from now on.
    pub(crate) fn cut_short(&self, flags: &[&str]) -> Server {
        let broken = self.broken(Reply::cut_after);
        self.fetch(&broken.server, &[flags, &["--workers", "1", "--retries", "0"]].concat()).exits(75);
        self.assert_no_snapshot();
        broken.mend()
    }
}

pub(crate) struct Broken {
    pub(crate) server: Server,
    mended: Arc<AtomicBool>,
}

impl Broken {
    pub(crate) fn mend(self) -> Server {
        self.mended.store(true, SeqCst);
        self.server
    }
}

/// The bytes that `server` sends during `work`.
pub(crate) fn sent_during<T>(server: &Server, work: impl FnOnce() -> T) -> usize {
    let before = server.bytes_sent();
    work();
    (server.bytes_sent() - before) as usize
}
