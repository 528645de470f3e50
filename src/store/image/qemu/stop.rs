//! Ends the waits for one image's QEMU programs when its run is stopped.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::store::remote::Client;

/// How long a program still gets after a stop. One that is healthy is done by then.
const GRACE: Duration = Duration::from_millis(1500);
/// A stop also covers waits that begin this soon after it. The run may have been about to wait.
const LASTS: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Stop {
    asked: Mutex<Option<Instant>>,
    clients: Mutex<Vec<Weak<Client>>>,
}

impl Stop {
    /// See [`crate::store::Store::stop_waiting`].
    pub fn ask(&self) {
        *self.asked.lock() = Some(Instant::now());
        self.clients.lock().iter().filter_map(Weak::upgrade).for_each(|it| it.stop_waiting());
    }

    /// Says whether a wait that begins now may go on.
    pub fn go_on(&self) -> impl Fn() -> bool {
        let began = Instant::now();
        move || self.covering(began).is_none_or(|asked| asked.max(began).elapsed() < GRACE)
    }

    pub fn cover(&self, client: &Arc<Client>) {
        let mut clients = self.clients.lock();
        clients.retain(|known| known.strong_count() > 0);
        clients.push(Arc::downgrade(client));
        if self.covering(Instant::now()).is_some() {
            client.stop_waiting();
        }
    }

    fn covering(&self, began: Instant) -> Option<Instant> {
        self.asked.lock().filter(|asked| began < *asked + LASTS)
    }
}
