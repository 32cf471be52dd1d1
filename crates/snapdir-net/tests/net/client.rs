//! Redirects, credentials, TLS, proxies and plain reads.

use std::io::Read;
use std::process::Command;
use std::sync::Arc;

use snapdir_net::{
    Bytes, Client, ClientOptions, ErrorClass, Header, Headers, NetError, Plan, Response, Transport,
};
use snapdir_testkit::http::{Reply, Server};
use snapdir_testkit::nginx::Nginx;

use crate::support::*;

fn ok() -> Server {
    Server::start(|_| Reply::new(200, "ok"))
}

/// Redirects `/` to `/again` on itself, and that to `to`.
fn front(to: String) -> Server {
    Server::start(move |request| Reply::redirect(if request.path() == "/" { "again" } else { &to }))
}

fn sent(server: &Server, name: &str) -> Vec<String> {
    server.requests().iter().map(|request| request.header(name).unwrap_or("-").to_owned()).collect()
}

#[test]
fn get_reads_ranges_resumes_and_reports_absence() {
    let (content, user) = (noise(1, 300 * KIB), User::new());
    let server = serve(&content, |content, request| match request.path() {
        "/cut" => content.reply(request).cut_after(20 * KIB),
        "/whole" => content.reply(&request.without("range")),
        _ => Reply::new(404, "no"),
    });
    for path in ["/cut", "/whole"] {
        for (start, end) in [(0, 300 * KIB), (99, 100 * KIB), (290 * KIB, MIB), (7, 7), (MIB, 2 * MIB)] {
            let mut reader =
                user.client.get(&url(server.url(path)), Some(start as u64..end as u64)).unwrap().unwrap();
            let (expected, mut got) =
                (&content.bytes()[start.min(300 * KIB)..end.min(300 * KIB)], Vec::new());
            assert_eq!(reader.length(), Some(expected.len() as u64));
            reader.read_to_end(&mut got).unwrap();
            assert!(got == expected, "{path} {start}");
        }
    }
    assert!(user.client.get(&url(server.url("/absent")), None).unwrap().is_none());
    assert!(user.client.get(&url(server.url("/whole")), None).unwrap().unwrap().into_vec(KIB).is_err());
}

#[test]
fn get_never_joins_two_versions() {
    let server =
        Server::start(|request| noise(request.index as u64, 9 * KIB).reply(request).cut_after(5 * KIB));
    let mut reader = User::new().client.get(&url(server.url("/")), None).unwrap().unwrap();
    let error = reader.read_to_end(&mut Vec::new()).unwrap_err();
    assert_eq!(NetError::inside(&error).unwrap().class(), ErrorClass::Changed);
}

#[test]
fn credentials_and_headers_stay_with_their_origin() {
    let storage = ok();
    let front = front(storage.url("/blob"));
    let first = url(front.url("/").replace("//", "//me:p%40ss@"));
    let user =
        User::with(|options| options.headers = vec![Header::parse("X-Key: SECRET", [&first]).unwrap()]);
    assert_eq!(user.get(first.expose()).unwrap(), b"ok");
    assert_eq!(sent(&front, "authorization"), ["Basic bWU6cEBzcw=="; 2]);
    assert_eq!(sent(&front, "x-key"), ["SECRET"; 2]);
    for name in ["authorization", "x-key", "referer"] {
        assert_eq!(sent(&storage, name), ["-"]);
    }
    assert!(!user.log.details.lock().contains("p%40ss"));
}

#[test]
fn netrc_credentials_go_to_their_machine_only() {
    let folder = tempfile::tempdir().unwrap();
    for (netrc, other_host, other_gets) in [
        ("machine 127.0.0.1 login me password p@ss", "127.0.0.1", "-"),
        ("default login me password p@ss", "localhost", "-"),
        ("machine localhost login a password b default login me password p@ss", "localhost", "Basic YTpi"),
    ] {
        std::fs::write(folder.path().join("netrc"), netrc).unwrap();
        let other = ok();
        let front = front(other.url("/").replace("127.0.0.1", other_host));
        User::with(|options| options.netrc = Some(folder.path().join("netrc"))).get(&front.url("/")).unwrap();
        assert_eq!(sent(&front, "authorization"), ["Basic bWU6cEBzcw=="; 2]);
        assert_eq!(sent(&other, "authorization"), [other_gets]);
    }
}

#[test]
fn cookies_follow_a_redirect_chain_and_its_ranges() {
    let content = noise(1, 512 * KIB);
    let server = serve(&content, |content, request| match (request.path(), request.header("cookie")) {
        ("/file", _) => Reply::redirect("/data").header("Set-Cookie", "session=1; Path=/; HttpOnly"),
        (_, Some("session=1")) => content.reply(request),
        _ => Reply::new(403, ""),
    });
    User::new().expect(&plan(&server), &content);
}

#[test]
fn redirects_end_somewhere_on_the_web() {
    for (location, words) in [("/", "redirects"), ("file://host/etc/passwd", "no http(s) URL")] {
        let server = Server::start(move |_| Reply::redirect(location));
        let error = User::new().get(&server.url("/")).unwrap_err();
        assert!(error.class() == ErrorClass::Failed && error.to_string().contains(words), "{error}");
    }
}

#[test]
fn errors_and_logs_hold_no_secret() {
    let server = Server::start(|_| Reply::new(200, "cut short").cut_after(0));
    let user = User::with(|options| options.retry.retries = 1);
    let error = user.get(&server.url("/f?X-Amz-Signature=SECRET").replace("//", "//me:SECRET@")).unwrap_err();
    let said = format!("{error} {error:?} {}", user.log.details.lock());
    assert!(said.contains("/f?") && !said.contains("SECRET"), "{said}");
    assert!(!Header::parse("Bearer SECRET", []).unwrap_err().to_string().contains("SECRET"));
}

fn secure_site() -> (tempfile::TempDir, Nginx) {
    let root = tempfile::tempdir().unwrap();
    std::fs::write(root.path().join("file"), "ok").unwrap();
    let nginx = Nginx::tls(root.path());
    (root, nginx)
}

#[test]
fn a_private_certificate_is_trusted_only_when_named_and_for_its_own_host() {
    let ((root, nginx), (_other_root, other)) = (secure_site(), secure_site());
    let trusting = |nginx: &Nginx| User::with(|options| options.ca_cert = Some(nginx.certificate()));
    let address = nginx.url("/file");
    assert_eq!(trusting(&nginx).get(&address).unwrap(), b"ok");
    let misnamed = address.replace("127.0.0.1", "localhost");
    for (user, address) in
        [(User::new(), &address), (trusting(&other), &address), (trusting(&nginx), &misnamed)]
    {
        let error = user.get(address).unwrap_err();
        assert!(
            error.class() == ErrorClass::Failed && error.hint().unwrap().contains("--ca-cert"),
            "{error}"
        );
    }
    let mut options = ClientOptions::default();
    options.ca_cert = Some(root.path().join("file"));
    assert_eq!(Client::new(options).unwrap_err().class(), ErrorClass::Usage);
}

/// The environment belongs to a process, so the test runs itself again in one of its own.
#[test]
fn proxies_and_roots_come_from_the_environment() {
    if let Ok(address) = std::env::var("SNAPDIR_TEST_URL") {
        return assert_eq!(User::new().get(&address).unwrap(), b"ok");
    }
    let get = |address: String, variables: &[(&str, &str)]| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg("proxies_and_roots").env_clear().env("SNAPDIR_TEST_URL", address);
        let output = command.envs(variables.iter().copied()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    };
    let (proxy, origin) = (ok(), ok());
    let address = proxy.url("").replace("//", "//a:b@");
    get(origin.url("/x"), &[("http_proxy", &address)]);
    assert_eq!((&proxy.requests()[0].target, origin.requests().len()), (&origin.url("/x"), 0));
    assert_eq!(sent(&proxy, "proxy-authorization"), ["Basic YTpi"]);
    get(origin.url("/x"), &[("http_proxy", &address), ("no_proxy", "127.0.0.1")]);
    assert_eq!((proxy.requests().len(), origin.requests().len()), (1, 1));

    let (_root, nginx) = secure_site();
    get(nginx.url("/file"), &[("SSL_CERT_FILE", nginx.certificate().to_str().unwrap())]);
}

#[test]
fn a_caller_can_bring_a_transport_for_its_own_scheme() {
    struct Echo;
    impl Transport for Echo {
        fn send(&self, request: &snapdir_net::Request) -> snapdir_net::Result<Response> {
            Ok(Response::new(200, Headers::default(), Bytes::from(request.url.path().to_owned())))
        }
    }
    let plan = Plan::new([url("echo://bucket/key")]);
    let user = User::with(|options| drop(options.transports.insert("echo".into(), Arc::new(Echo))));
    assert_eq!(user.fetch(&plan).unwrap(), b"/key");
    assert_eq!(User::new().fetch(&plan).unwrap_err().class(), ErrorClass::Usage);
}
