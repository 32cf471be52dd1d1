//! The flags of `fetch`, which `pin` and `restore` share: what to get, what tree to make of it, and how to go about it.

mod limits;
mod lists;
mod run;
mod shape;
mod source;

pub(crate) use run::RunFlags;
pub(crate) use shape::ShapeFlags;
pub(crate) use source::SourceFlags;
