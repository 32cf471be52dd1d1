//! Local, ssh, S3 and HTTP stores for snapdir.
