//! The signals that ask a process to stop.

use std::{io, mem, ptr};

use tokio::signal::unix::{Signal, SignalKind, signal};

/// Why a process should stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Ctrl-C or SIGTERM.
    Asked,
    /// SIGHUP, which a terminal that closes may send more than once.
    HungUp,
}

/// Catches SIGINT, SIGTERM and SIGHUP, for the rest of the process.
pub struct StopSignals {
    interrupt: Signal,
    terminate: Signal,
    hangup: Option<Signal>,
}

impl StopSignals {
    /// Must be called inside a tokio runtime. Under `nohup`, SIGHUP stays ignored.
    pub fn catch() -> io::Result<Self> {
        let hangup = (!hangup_is_ignored()).then(|| signal(SignalKind::hangup()));
        Ok(Self {
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            hangup: hangup.transpose()?,
        })
    }

    /// Waits for the next one.
    pub async fn wait(&mut self) -> Stop {
        tokio::select! {
            _ = self.interrupt.recv() => Stop::Asked,
            _ = self.terminate.recv() => Stop::Asked,
            Some(()) = async { self.hangup.as_mut()?.recv().await } => Stop::HungUp,
        }
    }
}

/// Has a write past a limit on file size fail as on a full disk, and not kill the process.
#[allow(unsafe_code)]
pub fn survive_file_size_limit() {
    extern "C" fn do_nothing(_: libc::c_int) {}
    // SAFETY: the handler does nothing. Unlike ignoring the signal, it is not passed to children.
    unsafe { libc::signal(libc::SIGXFSZ, do_nothing as *const () as libc::sighandler_t) };
}

#[allow(unsafe_code)]
fn hangup_is_ignored() -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(libc::SIGHUP, ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
