//! The real server, client, erase and read-back, on scratch images.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use clap::Parser;
use console::Style;
use nbd::client::NbdClient;

use super::serve;
use crate::base::units::MIB;
use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::flags::Global;
use crate::cli::scratch::{NEEDS_ROOM, SECRET, Scratch, bytes_left};
use crate::cli::terminal::output;
use crate::serve::Server;

const IMAGE_BYTES: u64 = 32 * MIB;

/// Runs the program with these arguments, in this process.
type Program<'a> = &'a dyn Fn(Vec<&str>) -> Result<Exit>;

#[derive(Parser)]
struct Serve {
    #[command(flatten)]
    args: serve::Args,
    #[command(flatten)]
    global: Global,
}

pub fn run(program: Program) -> Result<Exit> {
    let scratch = Scratch::new("demo").map_err(trouble)?;
    // Relative paths keep the printed commands short and the socket names within their limit.
    std::env::set_current_dir(scratch.path(".")).map_err(trouble)?;

    heading("Two drives full of secrets. One hides 4 MiB in an HPA; the other will lie.");
    for image in ["honest.img", "liar.img"] {
        scratch.image_of_secrets(image, IMAGE_BYTES).map_err(trouble)?;
    }
    expect(program, Exit::Passed, "emulate honest.img --hpa 8192")?;
    expect(program, Exit::Passed, "emulate liar.img --fault skip=40000+3000")?;
    let words = show("serve honest.img liar.img --socket nbd.sock --control ctl.sock");
    let Serve { args, global } = Serve::try_parse_from(&words[1..]).map_err(trouble)?;
    let server = Server::start(args.config(&global)?)?;
    let shown = show_both_erases(program);
    server.stop().and(shown)?;

    heading("The honest drive passed and the lying one was caught. The scratch files are gone.");
    Ok(Exit::Passed)
}

fn show_both_erases(program: Program) -> Result<()> {
    let written = connect("honest").and_then(|mut disk| {
        disk.write_all(SECRET)?;
        disk.flush()?;
        first_line(&mut disk)
    });
    output::line(format!("An NBD client reads from \"honest\": {:?}", written.map_err(trouble)?));

    heading("The honest drive is erased, and read back up to Native MAX.");
    expect(program, Exit::Passed, "erase --control ctl.sock honest --yes --detach")?;
    let mut contents = Vec::new();
    connect("honest").and_then(|mut disk| disk.read_to_end(&mut contents)).map_err(trouble)?;
    let left = bytes_left(Path::new("honest.img")).map_err(trouble)?;
    if left > 0 || contents.is_empty() || contents.iter().any(|&byte| byte != 0) {
        return Err(trouble("the erased disk does not read as zeros"));
    }
    output::line(format!(
        "An NBD client now reads {} bytes from \"honest\", all zeros.",
        contents.len()
    ));

    heading("The other drive reports success too, but skips 3,000 sectors.");
    expect(program, Exit::Failed, "erase --control ctl.sock liar --yes")?;
    if connect("liar").is_ok() {
        return Err(trouble("the lying drive is still served"));
    }
    output::line("An NBD client is turned away from \"liar\": it is quarantined.");
    Ok(())
}

fn heading(text: &str) {
    output::line("");
    output::headline(&Style::new().cyan().bold(), text, "");
}

/// Shows a command line and gives its words.
fn show(line: &str) -> Vec<&str> {
    output::headline(&Style::new().bold(), &format!("$ nullproof {line}"), "");
    ["nullproof"].into_iter().chain(line.split(' ')).chain(["--state-dir", "state"]).collect()
}

fn expect(program: Program, wanted: Exit, line: &str) -> Result<()> {
    match program(show(line))? {
        exit if exit == wanted => Ok(()),
        exit => Err(trouble(format!("`{line}` ended as {exit:?}"))),
    }
}

fn connect(name: &str) -> io::Result<NbdClient<UnixStream>> {
    let mut stream = UnixStream::connect(Path::new("nbd.sock"))?;
    let export = nbd::client::handshake(&mut stream, name.as_bytes())?;
    Ok(NbdClient::new(stream, &export))
}

fn first_line(disk: &mut (impl Read + Seek)) -> io::Result<String> {
    let mut line = [0; SECRET.len()];
    disk.seek(SeekFrom::Start(0))?;
    disk.read_exact(&mut line)?;
    Ok(String::from_utf8_lossy(&line).trim_end().to_owned())
}

pub fn trouble(cause: impl std::fmt::Display) -> Error {
    Error::failed(format!("the demo went wrong: {cause}"), NEEDS_ROOM)
}
