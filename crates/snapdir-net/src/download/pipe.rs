//! A plain reader as a download: one stream that cannot be asked again.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::BytesMut;

use super::buffer::Buffer;
use super::identity::Part;
use super::state::{Lease, Shared, State};
use super::{Download, Info, Plan, spawn};
use crate::{Client, ErrorClass, NetError, Result};

const BLOCK: usize = 1 << 20;
/// The least room that a read is given: what a pipe holds.
const MIN_READ: usize = 64 << 10;

impl Download {
    /// Wraps a reader, such as standard input. Only the client's observer is used.
    ///
    /// Unreleased bytes that do not fit in memory are spooled in `scratch`; nothing else is written.
    /// Reading bytes that are gone is an error. The thread that reads ends with the next read after the
    /// download is dropped.
    #[doc(hidden)]
    pub fn from_reader(
        client: &Client,
        reader: impl Read + Send + 'static,
        scratch: Option<PathBuf>,
    ) -> Result<Self> {
        let plan = Plan { scratch, ..Plan::new([]) };
        let mut state = State::new(&plan, Buffer::default(), vec![Part::default()], Vec::new());
        state.streaming = true;
        state.want(std::iter::once(0..u64::MAX));
        let shared = Arc::new(Shared::new(client.clone(), plan, state, None));
        let lease = shared.lease(&mut shared.state.lock(), 0, 0..u64::MAX, client.watch());
        spawn(&shared, move |shared| {
            if let Err(error) = shared.pump(lease, reader) {
                shared.stop(&mut shared.state.lock(), error);
            }
        })?;
        Ok(Self { shared, info: Info::default(), threads: Some(Vec::new()).into() })
    }
}

impl Shared {
    fn pump(&self, mut lease: Lease, mut reader: impl Read) -> Result<()> {
        let mut block = BytesMut::new();
        loop {
            let offset = lease.range.start;
            self.wait_for_flow(&lease, offset)?;
            if block.len() < MIN_READ {
                block = BytesMut::zeroed(BLOCK);
            }
            match reader.read(&mut block) {
                Ok(0) => {
                    self.state.lock().ends_at(offset);
                    self.arrived.notify_all();
                    return Ok(());
                }
                Ok(count) => {
                    self.client.options().observer.downloaded(count as u64);
                    self.deliver(&mut lease, offset, &block.split_to(count).freeze())?;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    return Err(NetError::new(ErrorClass::Failed, format!("cannot read the input: {error}")));
                }
            }
        }
    }
}
