//! Certificates, timestamps and the history.
