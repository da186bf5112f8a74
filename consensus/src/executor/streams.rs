//! Snapshots and checkpoints that are written to files, a piece at a time.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::{Checkpoint, Effect, Executor, Image};
use crate::codec::{decode, encode};
use crate::state_file::{Reference, StateWriter};
use crate::{StateFiles, StateMachine};

/// A file holds the executor's [`Image`], and then the pieces of the machine.
pub(super) struct Stream {
    writer: StateWriter,
    /// For a checkpoint, the protocol's part.
    protocol: Option<Bytes>,
}

impl<S: StateMachine> Executor<S> {
    /// Has states written to these files, and named by reference in effects. That is only for a
    /// protocol that [streams](crate::Spec::streams), and was given the same files.
    ///
    /// The effect of a snapshot or a checkpoint then comes from a later [`advance`](Self::advance).
    pub fn use_files(&mut self, files: Arc<dyn StateFiles>) {
        self.files = Some(files);
    }

    /// Whether [`advance`](Self::advance) has work left.
    pub fn is_streaming(&self) -> bool {
        !self.streams.is_empty()
    }

    /// Writes one more piece of each state that is being taken, if the disk has room.
    pub fn advance(&mut self, effects: &mut Vec<Effect>) -> io::Result<()> {
        let files = self.files.as_ref().filter(|_| self.is_streaming());
        match files.and_then(|files| files.room()) {
            Some(size) => self.write_pieces(size, effects),
            None => Ok(()),
        }
    }

    fn write_pieces(&mut self, size: usize, effects: &mut Vec<Effect>) -> io::Result<()> {
        for mut stream in std::mem::take(&mut self.streams) {
            match self.machine.next_piece(stream.writer.file, size)? {
                Some(piece) => {
                    stream.writer.add_piece(&piece);
                    self.streams.push(stream);
                }
                None => effects.push(self.end_stream(stream)),
            }
        }
        Ok(())
    }

    /// Takes a snapshot, or with the protocol's part a checkpoint.
    pub(super) fn take_state(
        &mut self,
        protocol: Option<Bytes>,
        effects: &mut Vec<Effect>,
    ) -> io::Result<()> {
        let Some(files) = &self.files else {
            let machine = self.machine.snapshot()?;
            effects.push(effect(protocol, self.image(machine.into())));
            return Ok(());
        };
        let mut writer = StateWriter::new(files);
        writer.add_piece(&self.image(Bytes::new()));
        if self.machine.begin_snapshot(writer.file)? {
            self.streams.push(Stream { writer, protocol });
        } else {
            writer.add_piece(&self.machine.snapshot()?);
            effects.push(self.end_stream(Stream { writer, protocol }));
        }
        Ok(())
    }

    fn end_stream(&self, Stream { writer, protocol }: Stream) -> Effect {
        if let (Some(files), Some(_)) = (&self.files, &protocol) {
            files.keep(writer.file);
        }
        effect(protocol, writer.finish())
    }

    pub(super) fn restore(&mut self, state: &[u8], effects: &mut Vec<Effect>) -> io::Result<()> {
        // They are of the state that is about to go.
        while self.is_streaming() {
            self.write_pieces(1 << 20, effects)?;
        }
        let read = |bytes: &[u8]| decode::<Image>(bytes).map_err(io::Error::other);
        let image = match (Reference::of(state), &self.files) {
            (Some(reference), Some(files)) => {
                let mut pieces = reference.pieces(&**files);
                let image = read(&pieces.next().transpose()?.unwrap_or_default())?;
                self.machine.restore_pieces(&mut pieces)?;
                image
            }
            _ => {
                let image = read(state)?;
                self.machine.restore(&image.machine)?;
                image
            }
        };
        self.adopt(image);
        Ok(())
    }
}

fn effect(protocol: Option<Bytes>, state: Bytes) -> Effect {
    match protocol {
        Some(protocol) => Effect::Checkpoint(encode(&Checkpoint { protocol, state })),
        None => Effect::Snapshot(state),
    }
}
