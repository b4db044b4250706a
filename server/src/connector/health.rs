//! Whether a connector works, and its backoff between sessions.

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{base::retry::Backoff, error::Error};

pub(crate) struct Health {
    /// The name of the connector's stream or query.
    name: String,
    state: watch::Sender<State>,
    backoff: Mutex<Backoff>,
}

#[derive(Default, PartialEq)]
enum State {
    #[default]
    Starting,
    Working,
    /// The last session ended with this error.
    Failing(String),
}

impl Health {
    pub(crate) fn new(name: &str) -> Self {
        Self { name: name.into(), state: watch::Sender::default(), backoff: Mutex::default() }
    }

    /// Forgets how the connector has done with its earlier options.
    pub(crate) fn reset(&self) {
        self.state.send_replace(State::Starting);
        self.backoff.lock().reset();
    }

    pub(crate) fn set_working(&self) {
        if let State::Failing(_) = self.state.send_replace(State::Working) {
            self.backoff.lock().reset();
            tracing::info!(name = self.name, "a connector works again");
        }
    }

    /// Records `error`, and waits until it is time for the next session.
    pub(crate) async fn back_off(&self, error: Error) {
        let failing = State::Failing(error.to_string());
        if *self.state.borrow() != failing {
            tracing::warn!(name = self.name, "a connector keeps trying: {error}");
        }
        self.state.send_replace(failing);
        let delay = self.backoff.lock().next_delay();
        tokio::time::sleep(delay).await;
    }

    pub(crate) fn last_error(&self) -> Option<String> {
        if let State::Failing(error) = &*self.state.borrow() { Some(error.clone()) } else { None }
    }

    /// Waits until the first session works or has failed.
    pub(crate) async fn started(&self) {
        let _ = self.state.subscribe().wait_for(|state| *state != State::Starting).await;
    }

    pub(super) async fn failing(&self) {
        let _ = self.state.subscribe().wait_for(|state| matches!(state, State::Failing(_))).await;
    }
}
