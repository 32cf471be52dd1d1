//! A loopback HTTP/1.1 server that misbehaves to order, and keeps count.
//!
//! A handler turns each [`Request`] into a [`Reply`]. [`Content::reply`] is the well-behaved one, which
//! a test then bends:
//!
//! ```
//! use snapdir_testkit::http::{Content, Server};
//!
//! let content = Content::new(vec![7; 1 << 20]);
//! let server = Server::start(move |request| content.reply(request).cut_after(1000));
//! assert!(server.url("/a.tar").starts_with("http://127.0.0.1:"));
//! ```

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// What a client asked.
#[derive(Clone, Debug)]
pub struct Request {
    /// The method.
    pub method: String,
    /// The path with its query, or the whole URL if the server is used as a proxy.
    pub target: String,
    /// The headers, with names in lower case.
    pub headers: Vec<(String, String)>,
    /// How many requests came before it.
    pub index: usize,
    /// How many other replies were being sent when it came.
    pub others: usize,
}

impl Request {
    /// The value of a header, by its name in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    /// The target without its query.
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    /// The range asked for, cut to a file of `length` bytes. It is empty if it lies past the end.
    pub fn range(&self, length: usize) -> Option<Range<usize>> {
        let (first, last) = self.header("range")?.strip_prefix("bytes=")?.split_once('-')?;
        Some(match (first.parse::<usize>(), last.parse::<usize>()) {
            (Ok(first), last) => first..last.map_or(length, |last| length.min(last.saturating_add(1))),
            (Err(_), last) => length.saturating_sub(last.ok()?)..length,
        })
    }

    /// The same request without a header, for a server that ignores it.
    #[must_use]
    pub fn without(&self, name: &str) -> Self {
        let mut request = self.clone();
        request.headers.retain(|(own, _)| own != name);
        request
    }
}

/// What to send, and how badly.
#[derive(Clone)]
pub struct Reply {
    /// The status.
    pub status: u16,
    headers: Vec<(String, String)>,
    bytes: Arc<Vec<u8>>,
    range: Range<usize>,
    chunked: bool,
    rate: Option<u64>,
    /// After this many bytes of the body, stall if true, and else close.
    break_after: Option<(usize, bool)>,
}

impl Reply {
    /// A status and a body.
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        let bytes = Arc::new(body.into());
        let range = 0..bytes.len();
        Self { status, headers: Vec::new(), bytes, range, chunked: false, rate: None, break_after: None }
    }

    /// A 302.
    pub fn redirect(location: &str) -> Self {
        Self::new(302, "").header("Location", location)
    }

    /// Sets a header.
    #[must_use]
    pub fn header(self, name: &str, value: impl ToString) -> Self {
        let mut reply = self.without(name);
        reply.headers.push((name.to_owned(), value.to_string()));
        reply
    }

    /// Removes a header.
    #[must_use]
    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(own, _)| !own.eq_ignore_ascii_case(name));
        self
    }

    /// Sends no length.
    #[must_use]
    pub fn chunked(self) -> Self {
        Self { chunked: true, ..self }
    }

    /// Sends the body at this many bytes a second.
    #[must_use]
    pub fn throttle(self, bytes_per_second: u64) -> Self {
        Self { rate: Some(bytes_per_second), ..self }
    }

    /// Closes the connection after this much of a longer body.
    #[must_use]
    pub fn cut_after(self, bytes: usize) -> Self {
        Self { break_after: Some((bytes, false)), ..self }
    }

    /// Falls silent after this much of a longer body, until the client hangs up.
    #[must_use]
    pub fn stall_after(self, bytes: usize) -> Self {
        Self { break_after: Some((bytes, true)), ..self }
    }
}

/// A file with a strong ETag that follows from its bytes. Clones share it, so it can be swapped.
#[derive(Clone)]
pub struct Content(Arc<Mutex<(Arc<Vec<u8>>, String)>>);

impl Content {
    /// A file of these bytes.
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        let content = Self(Arc::default());
        content.swap(bytes);
        content
    }

    /// Replaces the bytes for later requests.
    pub fn swap(&self, bytes: impl Into<Vec<u8>>) {
        use std::hash::{DefaultHasher, Hasher};
        let (bytes, mut hasher) = (bytes.into(), DefaultHasher::new());
        hasher.write(&bytes);
        *self.0.lock() = (Arc::new(bytes), format!("\"{:x}\"", hasher.finish()));
    }

    /// The bytes.
    pub fn bytes(&self) -> Arc<Vec<u8>> {
        self.0.lock().0.clone()
    }

    /// What a good server answers: it honours `Range`, `If-Range` and `If-None-Match`.
    pub fn reply(&self, request: &Request) -> Reply {
        let etag = self.0.lock().1.clone();
        self.reply_tagged(request, &etag)
    }

    /// The same under another ETag.
    pub fn reply_tagged(&self, request: &Request, etag: &str) -> Reply {
        let length = self.bytes().len();
        let current = request.header("if-range").is_none_or(|tag| tag == etag);
        let reply = match request.range(length).filter(|_| current) {
            _ if request.header("if-none-match") == Some(etag) => Reply::new(304, ""),
            Some(range) if range.is_empty() => {
                Reply::new(416, "").header("Content-Range", format!("bytes */{length}"))
            }
            Some(range) => self.partial(range),
            None => Reply { bytes: self.bytes(), range: 0..length, ..Reply::new(200, "") },
        };
        reply.header("ETag", etag)
    }

    /// A 206 of this range, whatever was asked.
    pub fn partial(&self, range: Range<usize>) -> Reply {
        let (bytes, etag) = self.0.lock().clone();
        let range = range.start..range.end.min(bytes.len());
        let label = format!("bytes {}-{}/{}", range.start, range.end - 1, bytes.len());
        Reply { bytes, range, ..Reply::new(206, "") }.header("Content-Range", label).header("ETag", etag)
    }
}

#[derive(Default)]
struct Counts {
    requests: Mutex<Vec<Request>>,
    connections: AtomicUsize,
    sending: AtomicUsize,
    bytes_sent: AtomicU64,
    stopped: AtomicBool,
}

/// The server. It stops answering when dropped.
pub struct Server {
    address: SocketAddr,
    counts: Arc<Counts>,
}

impl Server {
    /// Listens on a free port, with a thread for each connection.
    pub fn start(handler: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a free loopback port");
        let server = Self { address: listener.local_addr().unwrap(), counts: Arc::default() };
        let (counts, handler) = (server.counts.clone(), Arc::new(handler));
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !counts.stopped.load(SeqCst)) {
                counts.connections.fetch_add(1, SeqCst);
                let (counts, handler) = (counts.clone(), handler.clone());
                // A client that hangs up is no fault of the server's.
                std::thread::spawn(move || converse(&stream, &counts, &*handler).ok());
            }
        });
        server
    }

    /// Serves one file well, at every path.
    pub fn serving(content: &Content) -> Self {
        let content = content.clone();
        Self::start(move |request| content.reply(request))
    }

    /// The URL of `path`, which starts with `/`.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// Every request so far.
    pub fn requests(&self) -> Vec<Request> {
        self.counts.requests.lock().clone()
    }

    /// Connections accepted so far.
    pub fn connections(&self) -> usize {
        self.counts.connections.load(SeqCst)
    }

    /// Bytes of bodies handed to the kernel so far.
    pub fn bytes_sent(&self) -> u64 {
        self.counts.bytes_sent.load(SeqCst)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.counts.stopped.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

fn converse(stream: &TcpStream, counts: &Counts, handler: &dyn Fn(&Request) -> Reply) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut input = BufReader::new(stream);
    loop {
        let mut lines = (&mut input).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let Some(first) = lines.next().filter(|_| !counts.stopped.load(SeqCst)) else { return Ok(()) };
        let mut words = first.split(' ').map(str::to_owned);
        let split = |line: String| line.split_once(':').map(|(n, v)| (n.to_lowercase(), v.trim().to_owned()));
        let (method, target) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let headers = lines.filter_map(split).collect();
        let request = {
            let mut requests = counts.requests.lock();
            let others = counts.sending.fetch_add(1, SeqCst);
            let index = requests.len();
            requests.push_mut(Request { method, target, headers, index, others }).clone()
        };
        let body_len = request.header("content-length").and_then(|len| len.parse().ok()).unwrap_or(0);
        io::copy(&mut (&mut input).take(body_len), &mut io::sink())?;
        let reply = handler(&request);
        // The last bytes go out after the count has dropped, or the client's next request could overtake it.
        let last = send(stream, &request, &reply, counts);
        counts.sending.fetch_sub(1, SeqCst);
        match last? {
            Some(last) => { stream }.write_all(&last)?,
            None if matches!(reply.break_after, Some((_, true))) => {
                return io::copy(&mut input, &mut io::sink()).map(drop);
            }
            None => return stream.shutdown(Shutdown::Both),
        }
    }
}

/// Sends all of a reply but its last bytes, which it returns. `None` means that it broke off.
fn send(
    mut stream: &TcpStream,
    request: &Request,
    reply: &Reply,
    counts: &Counts,
) -> io::Result<Option<Vec<u8>>> {
    let body = &reply.bytes[reply.range.clone()];
    let mut out = format!("HTTP/1.1 {} -\r\n", reply.status).into_bytes();
    for (name, value) in &reply.headers {
        write!(out, "{name}: {value}\r\n")?;
    }
    match reply.chunked {
        true => write!(out, "Transfer-Encoding: chunked\r\n\r\n")?,
        false => write!(out, "Content-Length: {}\r\n\r\n", body.len())?,
    }
    if request.method == "HEAD" {
        return Ok(Some(out));
    }
    let limit = reply.break_after.map_or(body.len(), |(after, _)| after.min(body.len()));
    let step = reply.rate.map_or(usize::MAX, |rate| rate as usize / 50).clamp(1, 64 << 10);
    let (start, mut sent) = (Instant::now(), 0);
    for piece in body[..limit].chunks(step) {
        stream.write_all(&out)?;
        out.clear();
        sent += piece.len();
        if let Some(rate) = reply.rate {
            std::thread::sleep(
                Duration::from_secs_f64(sent as f64 / rate as f64).saturating_sub(start.elapsed()),
            );
        }
        if counts.stopped.load(SeqCst) {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        counts.bytes_sent.fetch_add(piece.len() as u64, SeqCst);
        if reply.chunked {
            out.extend_from_slice(&[format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat());
        } else {
            out.extend_from_slice(piece);
        }
    }
    if limit < body.len() {
        return stream.write_all(&out).map(|()| None);
    }
    if reply.chunked {
        out.extend_from_slice(b"0\r\n\r\n");
    }
    Ok(Some(out))
}
