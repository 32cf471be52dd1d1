//! The remote end of an ssh store: answers requests about one store until its input ends.

use std::io::{BufRead, Read, Write};
use std::sync::Arc;

use serde_json::{Value, json};
use snapdir_core::{ErrorClass, Failure, ObjectId, Progress, StoreError, StoreWriter, StreamStore};

use super::Result;
use super::protocol::{Info, MAX_HASHES, Refusal, Request};

const MAX_REQUEST_BYTES: u64 = 4096;

/// Answers the requests of an [`SshStore`](super::SshStore), as `snapdir serve` does.
pub fn serve(
    store: &dyn StreamStore,
    input: &mut dyn BufRead,
    output: &mut dyn Write,
    progress: &Arc<Progress>,
) -> Result<()> {
    let mut server = Server { store, progress, writer: None, hold: None };
    while let Some((request, ids)) = read_request(input)? {
        let reply = server.answer(request, &ids).map_err(Refusal::from);
        let sent = output.write_all(format!("{}\n", json!(reply)).as_bytes()).and_then(|()| output.flush());
        sent.map_err(StoreError::io("write", "an answer"))?;
    }
    Ok(())
}

fn read_request(input: &mut dyn BufRead) -> Result<Option<(Request, Vec<ObjectId>)>> {
    let mut line = Vec::new();
    input
        .take(MAX_REQUEST_BYTES)
        .read_until(b'\n', &mut line)
        .map_err(StoreError::io("read", "a request"))?;
    if line.is_empty() {
        return Ok(None);
    }
    let refused = || {
        let message = format!("'{}' is no request", snapdir_util::escape(line.trim_ascii_end()));
        Failure::new(ErrorClass::Usage, message).with_hint("`serve` is for push and pull to run over ssh")
    };
    let request = serde_json::from_slice(&line).map_err(|_| refused())?;
    let mut ids = Vec::new();
    if let Request::Missing { count, .. } = request {
        if count > MAX_HASHES {
            return Err(refused().into());
        }
        for _ in 0..count {
            let mut hash = [0; 32];
            input
                .read_exact(&mut hash)
                .map_err(|_| StoreError::Truncated { what: "a request".to_owned() })?;
            ids.push(ObjectId::from_bytes(hash));
        }
    }
    Ok(Some((request, ids)))
}

struct Server<'a> {
    store: &'a dyn StreamStore,
    progress: &'a Arc<Progress>,
    /// Kept for its lock, which makes an answer hold against gc while `receive-pack` runs beside us.
    writer: Option<Box<dyn StoreWriter + 'a>>,
    hold: Option<Box<dyn Send + Sync + 'a>>,
}

impl Server<'_> {
    fn answer(&mut self, request: Request, ids: &[ObjectId]) -> Result<Value> {
        let store = self.store;
        Ok(match request {
            Request::Missing { writing: false, .. } => json!(positions(ids, &store.missing(ids)?)),
            Request::Missing { writing: true, .. } => {
                // Only a new writer sees what others have filed, and what killed ones left.
                let writer = self.writer.insert(store.writer(self.progress)?);
                json!(positions(ids, &writer.missing(ids)?))
            }
            Request::Hold => {
                self.hold = Some(store.hold(self.progress)?);
                Value::Null
            }
            Request::Release => {
                (self.writer, self.hold) = (None, None);
                Value::Null
            }
            Request::HasSnapshot { id } => json!(store.has_snapshot(&id.parse()?)?),
            Request::Snapshots => store.snapshots()?.iter().map(ObjectId::to_string).collect(),
            Request::Info { id } => json!(store.snapshot_info(&id.parse()?)?.map(Info::from)),
            Request::Tag { name } => json!(store.tag(&name.parse()?)?.map(|id| id.to_string())),
            Request::Tags => {
                store.tags()?.iter().map(|(tag, id)| json!([tag.as_str(), id.to_string()])).collect()
            }
            Request::SetTag { name, id, replace } => {
                match store.set_tag(&name.parse()?, &id.parse()?, replace) {
                    Err(StoreError::TagExists { current, .. }) => json!(current.to_string()),
                    other => other.map(|()| Value::Null)?,
                }
            }
            Request::RemoveTag { name } => json!(store.remove_tag(&name.parse()?)?),
        })
    }
}

/// Where in `ids` the `missing` ones stand, as ranges.
fn positions(ids: &[ObjectId], missing: &[ObjectId]) -> Vec<(usize, usize)> {
    let (mut missing, mut ranges) = (missing.iter().peekable(), Vec::<(usize, usize)>::new());
    for (at, _) in ids.iter().enumerate().filter(|(_, id)| missing.next_if_eq(id).is_some()) {
        match ranges.last_mut() {
            Some((_, end)) if *end == at => *end += 1,
            _ => ranges.push((at, at + 1)),
        }
    }
    ranges
}

#[cfg(test)]
mod tests {
    use snapdir_core::Hashed;
    use snapdir_core::store::MemoryStore;

    use super::*;

    fn requests() -> Vec<u8> {
        let hashes = [b"a", b"b", b"c", b"a"].map(|bytes| *ObjectId::of(bytes).as_bytes());
        let rest = b"{\"op\":\"tag\",\"name\":\"../x\"}\n{\"op\":\"tags\"}\n";
        [&b"{\"op\":\"missing\",\"count\":4,\"writing\":true}\n"[..], hashes.as_flattened(), rest].concat()
    }

    #[test]
    fn answers_are_those_of_the_specification() {
        let (store, progress, mut output) = (MemoryStore::default(), Arc::default(), Vec::new());
        store.writer(&progress).unwrap().put_hashed(&Hashed::new(b"c")).unwrap();
        serve(&store, &mut &requests()[..], &mut output, &progress).unwrap();
        let answers: Vec<_> = output.lines().map(|line| line.unwrap()).collect();
        assert_eq!(answers[0], r#"{"Ok":[[0,2],[3,4]]}"#);
        assert!(answers[1].starts_with(r#"{"Err":{"class":"usage","#), "{}", answers[1]);
        assert_eq!(answers[2], r#"{"Ok":[]}"#);
    }

    #[test]
    fn mutation_of_requests_gets_only_well_formed_answers() {
        snapdir_testkit::mutate(&[requests()], |mut input| {
            let mut output = Vec::new();
            let _ = serve(&MemoryStore::default(), &mut input, &mut output, &Arc::default());
            for line in output.lines() {
                let _: std::result::Result<Value, Refusal> = serde_json::from_str(&line.unwrap()).unwrap();
            }
        });
    }
}
