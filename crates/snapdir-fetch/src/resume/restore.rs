//! Finding the latest checkpoint that the store bears out.

use std::collections::BTreeMap;

use snapdir_core::{ObjectId, Staging, StoreWriter};

use super::checkpoint::{Checkpoint, InFlight, Point};
use super::{Workspace, journal};
use crate::archive::Position;
use crate::error::{Cause, Result};
use crate::extract::{Assembly, Event};

/// What there is of a member in flight.
pub(crate) enum Content<'a> {
    /// Nothing: its position is that of its first byte.
    Nothing,
    /// The bytes up to its position.
    Staged(Box<dyn Staging + 'a>),
    /// All of it, as this object.
    Filed(ObjectId, u64),
}

/// How a unit goes on.
pub(crate) struct Resumption<'a> {
    pub position: Position,
    pub member: Option<(InFlight, Content<'a>)>,
}

pub(crate) struct Restored<'a> {
    pub checkpoint: Checkpoint,
    pub assembly: Assembly,
    pub units: BTreeMap<usize, Resumption<'a>>,
    /// The files that are done, and the bytes of content.
    pub done: (u64, u64),
    /// Whether a member has to start over, because what was staged of it is gone.
    pub lost_member: bool,
}

/// `candidates` are in order, the latest first. Each is replayed onto a copy of `empty`.
pub(crate) fn restore<'a>(
    candidates: &[Checkpoint],
    empty: &Assembly,
    workspace: &Workspace,
    writer: &'a dyn StoreWriter,
) -> Result<Option<Restored<'a>>> {
    let mut fallback = None;
    for checkpoint in candidates {
        let Some((assembly, done)) = replay(checkpoint, empty, workspace, writer)? else { continue };
        let mut restored = Restored {
            checkpoint: checkpoint.clone(),
            assembly,
            units: BTreeMap::new(),
            done,
            lost_member: false,
        };
        for (&unit, point) in &mut restored.checkpoint.points {
            let had_bytes = point.member.as_ref().is_some_and(|member| member.mark.is_some());
            let resumption = reopen(point, &workspace.staging_key(unit), writer)?;
            restored.lost_member |= had_bytes && matches!(resumption.member, Some((_, Content::Nothing)));
            restored.done.1 += point.member.as_ref().and_then(|member| member.mark).map_or(0, |(_, len)| len);
            restored.units.insert(unit, resumption);
        }
        // After a power cut, an earlier checkpoint may have some of a member that the latest has lost. If it has
        // none, it is only further back.
        let has_staged = |unit: &Resumption<'_>| matches!(unit.member, Some((_, Content::Staged(_))));
        if !restored.lost_member && (fallback.is_none() || restored.units.values().any(has_staged)) {
            return Ok(Some(restored));
        }
        fallback.get_or_insert(checkpoint);
    }
    // Trying the others may have cut staged files short, so this one is opened anew.
    let Some(mut checkpoint) = fallback.cloned() else { return Ok(None) };
    for (&unit, point) in &mut checkpoint.points {
        reopen(point, &workspace.staging_key(unit), writer)?;
    }
    let restored = restore(&[checkpoint], empty, workspace, writer)?;
    Ok(restored.map(|restored| Restored { lost_member: true, ..restored }))
}

/// The tree so far, if the journal is whole and the store has every object in it.
fn replay(
    checkpoint: &Checkpoint,
    empty: &Assembly,
    workspace: &Workspace,
    writer: &dyn StoreWriter,
) -> Result<Option<(Assembly, (u64, u64))>> {
    let (mut assembly, mut objects, mut bytes) = (empty.clone(), Vec::new(), 0u64);
    let whole = journal::replay(&workspace.scratch, checkpoint.journal, |unit, events, complete| {
        for (id, size) in Event::decode_all(events).filter_map(|event| event?.object()) {
            objects.push(id);
            bytes = bytes.saturating_add(size);
        }
        assembly.add(unit, events, complete)
    });
    match whole {
        Ok(true) if writer.missing(&objects)?.is_empty() => writer.claim(&objects)?,
        Err(stop) if stop.cause == Cause::Circumstances => return Err(stop),
        _ => return Ok(None),
    }
    Ok(Some((assembly, (objects.len() as u64, bytes))))
}

/// Finds what is left of the member in flight. If nothing is, `point` goes back to that member's start.
fn reopen<'a>(point: &mut Point, key: &str, writer: &'a dyn StoreWriter) -> Result<Resumption<'a>> {
    let Some(member) = &mut point.member else {
        return Ok(Resumption { position: point.position.clone(), member: None });
    };
    let content = match member.mark {
        Some((id, len)) if member.complete && writer.missing(&[id])?.is_empty() => Content::Filed(id, len),
        Some(mark) => writer.resume(key, &mark)?.map_or(Content::Nothing, Content::Staged),
        None => Content::Nothing,
    };
    if matches!(content, Content::Nothing) {
        (point.position, member.mark, member.complete) = (member.start.clone(), None, false);
    }
    Ok(Resumption { position: point.position.clone(), member: Some((member.clone(), content)) })
}
