//! The signals that stop a command, and the one that makes a server reload.

use std::io;

use futures::{Stream, stream};

/// Catches Ctrl-C and SIGTERM from now on, and returns a future that completes at the first of them.
#[cfg(unix)]
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Waits for Ctrl-C.
#[cfg(not(unix))]
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}

/// Catches SIGHUP from now on, and returns an item for it. Signals that come while nobody waits become one item.
#[cfg(unix)]
pub fn reload_signals() -> io::Result<impl Stream<Item = ()> + Send + Unpin> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(stream::poll_fn(move |context| hangup.poll_recv(context)))
}

/// Returns no items, because this system has no SIGHUP.
#[cfg(not(unix))]
pub fn reload_signals() -> io::Result<impl Stream<Item = ()> + Send + Unpin> {
    Ok(stream::empty())
}
