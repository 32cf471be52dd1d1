//! The readers, on inputs that the real tools make.

mod codecs;
mod damage;
mod detection;
mod indexed;
mod resume;
mod samples;
mod support;
mod tar;
