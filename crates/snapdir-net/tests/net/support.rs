//! A client that retries quickly and remembers what it said.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use snapdir_net::{Client, ClientOptions, Download, Observer, Opened, Plan, Result, Url};
use snapdir_testkit::http::{Content, Reply, Request, Server};

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct Log {
    pub(crate) notices: Mutex<String>,
    pub(crate) details: Mutex<String>,
    pub(crate) downloaded: AtomicU64,
    pub(crate) open: AtomicI64,
    pub(crate) cancel: AtomicBool,
}

impl Observer for Log {
    fn downloaded(&self, bytes: u64) {
        self.downloaded.fetch_add(bytes, SeqCst);
    }
    fn connection_opened(&self) {
        self.open.fetch_add(1, SeqCst);
    }
    fn connection_closed(&self) {
        self.open.fetch_sub(1, SeqCst);
    }
    fn notice(&self, message: &str) {
        *self.notices.lock() += &format!("{message}\n");
    }
    fn detail(&self, message: &str) {
        *self.details.lock() += &format!("{message}\n");
    }
    fn cancelled(&self) -> bool {
        self.cancel.load(SeqCst)
    }
}

pub(crate) struct User {
    pub(crate) client: Client,
    pub(crate) log: Arc<Log>,
}

impl User {
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    pub(crate) fn with(change: impl FnOnce(&mut ClientOptions)) -> Self {
        let (mut options, log) = (ClientOptions::default(), Arc::new(Log::default()));
        options.observer = log.clone();
        options.retry.first_delay = Duration::from_millis(2);
        change(&mut options);
        Self { client: Client::new(options).unwrap(), log }
    }

    pub(crate) fn try_open(&self, plan: &Plan) -> Result<Download> {
        match Download::open(&self.client, plan.clone())? {
            Opened::Ready(download) => Ok(download),
            Opened::NotModified => panic!("not modified"),
        }
    }

    pub(crate) fn open(&self, plan: &Plan) -> Download {
        self.try_open(plan).unwrap()
    }

    pub(crate) fn fetch(&self, plan: &Plan) -> Result<Vec<u8>> {
        read(&self.try_open(plan)?, 0..usize::MAX)
    }

    #[track_caller]
    pub(crate) fn expect(&self, plan: &Plan, content: &Content) {
        assert!(self.fetch(plan).unwrap() == *content.bytes(), "wrong bytes");
    }

    pub(crate) fn get(&self, url: &str) -> Result<Vec<u8>> {
        self.client.get(&url.parse()?, None)?.expect("not found").into_vec(usize::MAX)
    }

    pub(crate) fn downloaded(&self) -> usize {
        self.log.downloaded.load(SeqCst) as usize
    }

    #[track_caller]
    pub(crate) fn noticed(&self, words: &str) {
        let notices = self.log.notices.lock();
        assert!(notices.contains(words), "no {words:?} in {notices:?}");
    }
}

pub(crate) fn noise(seed: u64, length: usize) -> Content {
    Content::new(snapdir_testkit::noise(seed, length))
}

pub(crate) fn serve(
    content: &Content,
    bend: impl Fn(&Content, &Request) -> Reply + Send + Sync + 'static,
) -> Server {
    let content = content.clone();
    Server::start(move |request| bend(&content, request))
}

pub(crate) fn url(text: impl AsRef<str>) -> Url {
    text.as_ref().parse().unwrap()
}

/// Small fixed chunks, so that a small file takes many requests.
pub(crate) fn plan(server: &Server) -> Plan {
    let mut plan = Plan::new([url(server.url("/file"))]);
    (plan.chunk_size, plan.adaptive) = (128 * KIB as u64, false);
    plan
}

pub(crate) fn in_folder(mut plan: Plan, folder: impl AsRef<Path>) -> Plan {
    plan.scratch = Some(folder.as_ref().to_owned());
    plan
}

pub(crate) fn read(download: &Download, range: Range<usize>) -> Result<Vec<u8>> {
    let mut all = Vec::new();
    while all.len() < range.len() {
        let piece = download.read_at((range.start + all.len()) as u64)?;
        if piece.is_empty() {
            break;
        }
        all.extend_from_slice(&piece);
    }
    all.truncate(range.len());
    Ok(all)
}

pub(crate) fn spooled_bytes(folder: impl AsRef<Path>) -> usize {
    let files = std::fs::read_dir(folder).unwrap().flatten();
    let spool = files.filter(|file| file.path().extension().is_some_and(|suffix| suffix == "spool"));
    spool.map(|file| file.metadata().unwrap().len() as usize).sum()
}

#[track_caller]
pub(crate) fn eventually(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never happened");
        std::thread::sleep(Duration::from_millis(5));
    }
}
