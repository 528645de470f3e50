use super::Exit;
use crate::base::Result;

pub fn run() -> Result<Exit> {
    Ok(Exit::Usage)
}
