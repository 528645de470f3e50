//! The simulator's NVMe drive as an NVMe/TCP controller, for a guest's own kernel to connect to.
//! No outside software implements Sanitize, so this is how it passes through the real driver.
//!
//! Usage: tcp-drive port=PORT serial=NAME [WORD]...     (the words are in model.rs)
//!
//! It listens on the loopback address alone, under the name NAME. It prints each Format,
//! Sanitize and Opal packet that arrives. A Sanitize stands still while the file NAME.stall exists.

#[path = "../../src/testing/simulation/nvme/model.rs"]
mod model;
#[path = "../../src/testing/simulation/opal.rs"]
mod opal;

use std::io::{Read, Result, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex};

use model::{Drive, Outcome, Request};

const HEADER_BYTES: usize = 8;
const COMMAND_BYTES: usize = 64;
/// All written data comes within the command's own packet, so none need be asked for.
const MAX_TRANSFER: u32 = 128 << 10;

const FABRICS: u8 = 0x7F;
const CONNECT: u8 = 0x01;
const ASYNC_EVENT_REQUEST: u8 = 0x0C;

struct Controller {
    drive: Drive,
    /// The Controller Configuration register.
    configuration: u32,
}

fn dword(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}

impl Controller {
    fn fabrics(&mut self, command: &[u8]) -> std::result::Result<u64, u16> {
        let (enabled, shutting_down) = (self.configuration & 1, self.configuration >> 14 & 3 != 0);
        Ok(match (command[4], dword(command, 44)) {
            // The controller's identifier.
            (CONNECT, _) => 1,
            (0x00, 0x14) => {
                self.configuration = dword(command, 48);
                0
            }
            // Capabilities: 128 entries a queue, 7.5 seconds to start, the NVM command set.
            (0x04, 0x00) => 127 | 1 << 16 | 15 << 24 | 1 << 37,
            (0x04, 0x08) => 0x0001_0400,
            (0x04, 0x14) => self.configuration.into(),
            (0x04, 0x1C) => u64::from(enabled) | u64::from(shutting_down) << 3,
            _ => return Err(2),
        })
    }

    fn execute(&mut self, request: Request, data: &mut [u8]) -> Outcome {
        let what = request.dwords[0] as u8;
        // Keep Alive, and Set Features for the number of queues, of which there is one.
        if request.admin && matches!((request.opcode, what), (0x18, _) | (0x09, 0x07)) {
            return Ok(0);
        }
        let name = self.drive.text("serial", "").to_owned();
        self.drive.stalled = Path::new(&format!("{name}.stall")).exists();
        let outcome = self.drive.execute(request, data, &mut []);
        for Request { opcode, namespace, dwords, .. } in self.drive.erases.drain(..) {
            println!("{opcode:02X}h namespace {namespace:X} dwords {dwords:X?}");
        }
        for packet in self.drive.opal.packets.drain(..) {
            println!("81h {packet}");
        }
        if request.admin && (request.opcode, what) == (0x06, 0x01) {
            add_fabric_fields(data, &name);
        }
        outcome
    }
}

/// What Linux demands of Identify Controller on a fabric.
fn add_fabric_fields(data: &mut [u8], name: &str) {
    let capsule_size = (COMMAND_BYTES as u32 + MAX_TRANSFER) / 16;
    let fields: [(usize, &[u8]); 9] = [
        (77, &[5, 1]),                       // MDTS, CNTLID
        (111, &[1]),                         // an I/O controller
        (320, &[10]),                        // KAS
        (512, &[0x66, 0x44, 128]),           // SQES, CQES, MAXCMD
        (536, &[1]),                         // SGLS
        (768, name.as_bytes()),              // SUBNQN
        (1792, &capsule_size.to_le_bytes()), // IOCCSZ
        (1796, &[1]),                        // IORCSZ
        (1803, &[1]),                        // MSDBD
    ];
    for (at, bytes) in fields {
        data[at..at + bytes.len()].copy_from_slice(bytes);
    }
}

fn read_packet(stream: &mut TcpStream) -> Result<Vec<u8>> {
    let mut packet = vec![0; HEADER_BYTES];
    stream.read_exact(&mut packet)?;
    packet.resize(dword(&packet, 4) as usize, 0);
    stream.read_exact(&mut packet[HEADER_BYTES..])?;
    Ok(packet)
}

/// Serves one queue.
fn serve(mut stream: TcpStream, controller: &Mutex<Controller>) -> Result<()> {
    stream.set_nodelay(true)?;
    read_packet(&mut stream)?;
    let mut welcome = vec![0x01, 0, 128, 0, 128, 0, 0, 0, 0, 0, 0, 0];
    welcome.extend(MAX_TRANSFER.to_le_bytes());
    welcome.resize(128, 0);
    stream.write_all(&welcome)?;
    let mut queue = 0;
    loop {
        let packet = read_packet(&mut stream)?;
        let (command, written) = packet[HEADER_BYTES..].split_at(COMMAND_BYTES);
        let (opcode, tag) = (command[0], &command[2..4]);
        match opcode {
            FABRICS if command[4] == CONNECT => queue = command[42],
            // Such a request stays open until there is an event, which is never.
            ASYNC_EVENT_REQUEST if queue == 0 => continue,
            _ => {}
        }
        let reads = opcode != FABRICS && opcode & 0b10 != 0;
        let mut data = if reads { vec![0; dword(command, 32) as usize] } else { written.to_vec() };
        let dwords = std::array::from_fn(|index| dword(command, 40 + 4 * index));
        let request = Request { admin: queue == 0, opcode, namespace: dword(command, 4), dwords };
        let outcome = match (opcode, controller.lock()) {
            (_, Err(_)) => return Ok(()),
            (FABRICS, Ok(mut controller)) => controller.fabrics(command),
            (_, Ok(mut controller)) => controller.execute(request, &mut data).map(u64::from),
        };
        if reads && outcome.is_ok() && !data.is_empty() {
            stream.write_all(&data_packet(tag, &data))?;
        }
        stream.write_all(&completion(tag, queue, outcome))?;
    }
}

fn data_packet(tag: &[u8], data: &[u8]) -> Vec<u8> {
    let length = data.len() as u32;
    let header = [&[0x07, 0b100, 24, 24][..], &(24 + length).to_le_bytes()].concat();
    [&header, tag, &[0; 6], &length.to_le_bytes(), &[0; 4], data].concat()
}

fn completion(tag: &[u8], queue: u8, outcome: std::result::Result<u64, u16>) -> Vec<u8> {
    const DO_NOT_RETRY: u16 = 0x4000;
    let status = outcome.err().map_or(0, |status| (status | DO_NOT_RETRY) << 1);
    let (header, result) = ([0x05, 0, 24, 0, 24, 0, 0, 0], outcome.unwrap_or(0).to_le_bytes());
    [&header[..], &result, &[0, 0, queue, 0], tag, &status.to_le_bytes()].concat()
}

fn main() -> Result<()> {
    let drive = Drive::new(&std::env::args().skip(1).collect::<Vec<_>>().join(" "));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, drive.figure("port", 4420) as u16))?;
    let controller = Arc::new(Mutex::new(Controller { drive, configuration: 0 }));
    for stream in listener.incoming() {
        let (stream, controller) = (stream?, controller.clone());
        std::thread::spawn(move || serve(stream, &controller));
    }
    Ok(())
}
