//! A client's socket, with the answers that it has not taken and the input that is not yet in use.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use rustix::net::sockopt;
use tokio::net::TcpStream;

use super::reply::Sink;

/// Left alone, the kernel holds megabytes for each client that does not read, and when that uses up
/// its memory for TCP, the links to the peers suffer too.
const SEND_BUFFER: usize = 128 << 10;
/// A value this large is sent from the results that it lies in.
const SHARED_VALUE: usize = 512;
/// The most that is written before other connections have a turn.
const WRITE_SIZE: usize = 512 << 10;
pub const STASH_SIZE: usize = 32 << 10;

pub struct Socket {
    pub tcp: Arc<TcpStream>,
    /// Each with the memory that is free once it is sent.
    parts: VecDeque<(Bytes, usize)>,
    /// The memory of `parts`.
    unsent: usize,
    /// What follows `parts`, until it is sealed.
    tail: Vec<u8>,
    /// Input that was read only so that the client can finish writing, and start to read.
    stash: VecDeque<Bytes>,
    stashed: usize,
    /// Whether the client has closed its side.
    ended: bool,
    /// How much has been given to [`read`](Self::read)'s callers.
    position: u64,
    /// The memory of the parts since the last seal.
    unsealed: usize,
}

impl Sink for Socket {
    fn bytes(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    fn value(&mut self, value: &Bytes) {
        if value.len() < SHARED_VALUE {
            return self.tail.extend_from_slice(value);
        }
        self.end_tail();
        self.push(value.clone(), value.len());
    }
}

impl Socket {
    pub fn new(tcp: TcpStream) -> Self {
        Self {
            tcp: Arc::new(tcp),
            parts: VecDeque::new(),
            unsent: 0,
            tail: Vec::new(),
            stash: VecDeque::new(),
            stashed: 0,
            ended: false,
            position: 0,
            unsealed: 0,
        }
    }

    pub fn configure(&self) -> io::Result<()> {
        self.tcp.set_nodelay(true)?;
        sockopt::set_socket_keepalive(&self.tcp, true)?;
        Ok(sockopt::set_socket_send_buffer_size(
            &self.tcp,
            SEND_BUFFER,
        )?)
    }

    fn push(&mut self, part: Bytes, memory: usize) {
        self.unsealed += memory + size_of::<(Bytes, usize)>();
        self.parts.push_back((part, 0));
    }

    fn end_tail(&mut self) {
        if !self.tail.is_empty() {
            let tail = take(&mut self.tail).into_boxed_slice();
            let memory = tail.len();
            self.push(tail.into(), memory);
        }
    }

    /// Ends the replies to one batch. They share its results, so none is freed before the last.
    pub fn seal(&mut self) {
        self.end_tail();
        if let Some((_, frees)) = self.parts.back_mut() {
            self.unsent += self.unsealed;
            *frees += take(&mut self.unsealed);
        }
    }

    pub fn unsent(&self) -> usize {
        self.unsent
    }

    pub fn stashed(&self) -> usize {
        self.stashed
    }

    pub fn held(&self) -> usize {
        self.unsent + self.stashed
    }

    /// Writes some of what the socket takes now, and returns how much.
    pub fn write(&mut self) -> io::Result<usize> {
        let mut total = 0;
        while !self.parts.is_empty() && total < WRITE_SIZE {
            let parts = self.parts.iter().take(256);
            let slices: Vec<_> = parts.map(|(part, _)| IoSlice::new(part)).collect();
            let mut written = match self.tcp.try_write_vectored(&slices) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                written => written?,
            };
            total += written;
            while let Some((part, frees)) = self.parts.front_mut() {
                if written < part.len() {
                    part.advance(written);
                    break;
                }
                (written, self.unsent) = (written - part.len(), self.unsent - *frees);
                self.parts.pop_front();
            }
        }
        self.parts.shrink_to(4 * self.parts.len() + 4);
        Ok(total)
    }

    /// Appends up to `most` bytes to `input`, and returns how many: 0 if none have arrived.
    pub fn read(&mut self, input: &mut BytesMut, most: usize) -> io::Result<usize> {
        let read = match self.stash.front_mut() {
            Some(piece) => {
                let read = most.min(piece.len());
                input.extend_from_slice(&piece.split_to(read));
                self.stash.pop_front_if(|piece| piece.is_empty());
                self.stashed -= read;
                read
            }
            None => self.receive(input, most)?,
        };
        self.position += read as u64;
        Ok(read)
    }

    fn receive(&mut self, input: &mut BytesMut, most: usize) -> io::Result<usize> {
        input.reserve(most);
        match self.tcp.try_read_buf(&mut input.limit(most)) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            read => read.inspect(|read| self.ended |= *read == 0),
        }
    }

    /// Takes up to [`STASH_SIZE`] bytes from the client for later, and returns how many.
    pub fn stash(&mut self) -> io::Result<usize> {
        // Filling up the last piece keeps a client that trickles from making many.
        let small = self.stash.pop_back_if(|piece| piece.len() < STASH_SIZE / 8);
        let mut piece = small.map(BytesMut::from).unwrap_or_default();
        let read = self.receive(&mut piece, STASH_SIZE)?;
        (self.stash).extend((!piece.is_empty()).then(|| Bytes::copy_from_slice(&piece)));
        self.stashed += read;
        Ok(read)
    }

    /// How much input the kernel has.
    pub fn in_kernel(&self) -> usize {
        rustix::io::ioctl_fionread(&self.tcp).unwrap_or(0) as usize
    }

    /// How much could be read now.
    pub fn arrived(&self) -> usize {
        self.stashed + self.in_kernel()
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn has_ended(&self) -> bool {
        self.ended && self.stash.is_empty()
    }

    pub fn drop_stash(&mut self) {
        (self.stash, self.stashed) = (VecDeque::new(), 0);
    }

    /// Makes closing reset the connection, so that the kernel drops what the client has not read.
    pub fn abort(&self) {
        sockopt::set_socket_linger(&self.tcp, Some(Duration::ZERO)).ok();
    }
}
