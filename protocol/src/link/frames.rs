//! A message on a stream: its length in four little-endian bytes, then its postcard encoding.

use bytes::Bytes;
use quinn::{RecvStream, SendStream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Fault;
use crate::flow::Flow;

/// Room is made as the bytes come, so a length that is only claimed costs no more than this.
const RESERVED_BYTES_MAX: usize = 8 << 20;

pub(super) fn broken(error: impl std::error::Error) -> Fault {
    Fault::other(format!("the link broke: {}", crate::root_cause(&error)))
}

fn too_long(len: usize, bytes_max: usize) -> Fault {
    Fault::other(format!("a message of {len} bytes is over the limit of {bytes_max}"))
}

pub(super) fn encode(message: &impl Serialize, bytes_max: usize) -> Result<Bytes, Fault> {
    let mut frame = postcard::to_extend(message, vec![0; 4]).map_err(broken)?;
    let len = frame.len() - 4;
    if len > bytes_max {
        return Err(too_long(len, bytes_max));
    }
    frame[..4].copy_from_slice(&(len as u32).to_le_bytes());
    Ok(frame.into())
}

pub(super) async fn write(stream: &mut SendStream, mut frame: Bytes, flow: &Flow) -> Result<(), Fault> {
    let transfer = flow.transfer(frame.len() as u64);
    while !frame.is_empty() {
        let slice = frame.split_to(frame.len().min(transfer.slice_bytes()));
        transfer.pass(slice.len()).await;
        stream.write_chunk(slice).await.map_err(broken)?;
    }
    Ok(())
}

pub(super) async fn read<T: DeserializeOwned>(
    stream: &mut RecvStream,
    bytes_max: usize,
    flow: &Flow,
) -> Result<T, Fault> {
    let mut len = [0; 4];
    stream.read_exact(&mut len).await.map_err(broken)?;
    let len = u32::from_le_bytes(len) as usize;
    if len > bytes_max {
        return Err(too_long(len, bytes_max));
    }
    let (mut frame, transfer) = (Vec::with_capacity(len.min(RESERVED_BYTES_MAX)), flow.transfer(len as u64));
    while frame.len() < len {
        let chunk = stream.read_chunk((len - frame.len()).min(transfer.slice_bytes()), true).await.map_err(broken)?;
        let bytes = chunk.ok_or_else(|| Fault::other("a message was cut short"))?.bytes;
        transfer.pass(bytes.len()).await;
        frame.extend_from_slice(&bytes);
    }
    drop(transfer);
    postcard::from_bytes(&frame).map_err(|error| Fault::other(format!("a message is malformed: {error}")))
}
