//! LUKS volumes: destroying their keys.
