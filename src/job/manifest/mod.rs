//! A spreadsheet that gives each disk of a batch its own fields, method and password.
