//! The messages of a virtio SCSI host (Virtio 1.2, 5.6.6), read from and written to guest memory.

use std::io::{self, Read, Write};

use virtio_bindings::virtio_scsi::{
    VIRTIO_SCSI_CDB_DEFAULT_SIZE, VIRTIO_SCSI_S_FUNCTION_REJECTED, VIRTIO_SCSI_S_OK,
    VIRTIO_SCSI_SENSE_DEFAULT_SIZE, VIRTIO_SCSI_T_TMF, VIRTIO_SCSI_T_TMF_CLEAR_ACA,
};
use virtio_queue::{DescriptorChain, Reader, Writer};
use vm_memory::{GuestMemoryLoadGuard, GuestMemoryMmap};

use super::logical_unit::{Reply, Request};
use crate::wire::scsi::pages::MAX_TRANSFER_BYTES;
use crate::wire::scsi::{CHECK_CONDITION, GOOD};

/// An address, a tag and three bytes of attributes come before the CDB.
const CDB_OFFSET: usize = 19;
const REQUEST_BYTES: usize = CDB_OFFSET + VIRTIO_SCSI_CDB_DEFAULT_SIZE as usize;
const SENSE_OFFSET: usize = 12;
const RESPONSE_BYTES: usize = SENSE_OFFSET + VIRTIO_SCSI_SENSE_DEFAULT_SIZE as usize;

type Chain = DescriptorChain<GuestMemoryLoadGuard<GuestMemoryMmap>>;

/// What a message asks for. It is copied out once, because the guest can change its memory.
enum Ask {
    Command([u8; 16]),
    /// A task management function, by its number.
    Manage(u32),
    /// Which asynchronous notifications there are.
    Notifications,
}

/// One message from the guest.
pub struct Message {
    chain: Chain,
    address: [u8; 8],
    ask: Ask,
}

impl Message {
    /// Fails if the message is too short or lies outside the guest's memory.
    pub fn read(chain: Chain, control: bool) -> io::Result<Self> {
        let mut reader = reader(&chain)?;
        let (address, ask) = if !control {
            let header: [u8; REQUEST_BYTES] = take(&mut reader)?;
            (take(&mut &header[..])?, Ask::Command(take(&mut &header[CDB_OFFSET..])?))
        } else if u32::from_le_bytes(take(&mut reader)?) == VIRTIO_SCSI_T_TMF {
            let function = u32::from_le_bytes(take(&mut reader)?);
            (take(&mut reader)?, Ask::Manage(function))
        } else {
            (take(&mut reader)?, Ask::Notifications)
        };
        Ok(Self { chain, address, ask })
    }

    /// The target that it is for, unless the address is malformed.
    pub fn target(&self) -> Option<usize> {
        (self.address[0] == 1).then_some(self.address[1].into())
    }

    /// Answers, with `execute` if it is a command. Gives the number of bytes written.
    pub fn answer(&self, execute: impl FnOnce(Request<'_>) -> Reply) -> io::Result<usize> {
        let cdb = match self.ask {
            Ask::Command(cdb) => cdb,
            Ask::Manage(VIRTIO_SCSI_T_TMF_CLEAR_ACA) => {
                return self.respond(VIRTIO_SCSI_S_FUNCTION_REJECTED);
            }
            // Whatever came before has finished, so there is nothing to abort or to find.
            Ask::Manage(_) | Ask::Notifications => return self.respond(VIRTIO_SCSI_S_OK),
        };
        let mut response = writer(&self.chain)?;
        let mut data_in = response.split_at(RESPONSE_BYTES).map_err(io::Error::other)?;
        let data_out = reader(&self.chain)?.split_at(REQUEST_BYTES).map_err(io::Error::other)?;
        let (room, offered) = (data_in.available_bytes(), data_out.available_bytes());
        let mut data = Vec::with_capacity(offered.min(MAX_TRANSFER_BYTES as usize));
        data_out.take(MAX_TRANSFER_BYTES.into()).read_to_end(&mut data)?;
        let lun = u16::from_be_bytes([self.address[2], self.address[3]]) & 0x3FFF;

        let reply = execute(Request { lun, cdb, data: &data, room });
        let sent = reply.data.len().min(room);
        data_in.write_all(&reply.data[..sent])?;
        let residual = (room - sent).saturating_add(offered.saturating_sub(reply.taken));
        response.write_all(&command_response(VIRTIO_SCSI_S_OK, &reply.sense, residual))?;
        Ok(RESPONSE_BYTES + sent)
    }

    /// Answers with a response code alone.
    pub fn respond(&self, code: u32) -> io::Result<usize> {
        let response = match self.ask {
            Ask::Command(_) => command_response(code, &[], 0),
            Ask::Manage(_) => vec![code as u8],
            Ask::Notifications => vec![0, 0, 0, 0, code as u8],
        };
        writer(&self.chain)?.write_all(&response)?;
        Ok(response.len())
    }
}

fn command_response(code: u32, sense: &[u8], residual: usize) -> Vec<u8> {
    let status = if sense.is_empty() { GOOD } else { CHECK_CONDITION };
    let lengths =
        [sense.len(), residual].map(|n| u32::try_from(n).unwrap_or(u32::MAX).to_le_bytes());
    let mut response = [lengths.as_flattened(), &[0, 0, status, code as u8], sense].concat();
    response.resize(RESPONSE_BYTES, 0);
    response
}

fn reader(chain: &Chain) -> io::Result<Reader<'_>> {
    Reader::new(chain.memory(), chain.clone()).map_err(io::Error::other)
}

fn writer(chain: &Chain) -> io::Result<Writer<'_>> {
    Writer::new(chain.memory(), chain.clone()).map_err(io::Error::other)
}

fn take<const N: usize>(source: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    source.read_exact(&mut bytes)?;
    Ok(bytes)
}
