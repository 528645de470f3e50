//! sg
