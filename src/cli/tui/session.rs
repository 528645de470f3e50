//! From opening the view to the end of the last job, with or without a terminal.

use std::io::{self, IsTerminal};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::dialog::{Dialog, Ui};
use super::disk_list::{DiskList, Message, Setup};
use super::keyboard;
use super::keys::Keys;
use super::screen::Screen;
use super::view::View;
use super::watch::Sighting;
use crate::base::{Error, Result};
use crate::cli::batch::{self, spawn};
use crate::cli::exit::Exit;
use crate::cli::terminal::{layout, output, summary};
use crate::job::JobHandle;

const FRAME: Duration = Duration::from_millis(250);
const HOT_PLUG_INTERVAL: Duration = Duration::from_secs(1);

struct Session {
    ui: Ui,
    disks: DiskList,
    messages: Receiver<Message>,
}

pub fn run(setup: Setup) -> Result<Exit> {
    let no_terminal = |cause: String| {
        Error::usage(cause, "run it at a terminal (over SSH, with -t), or use `nullproof erase`")
    };
    if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
        return Err(no_terminal("the full-screen view needs a terminal".into()));
    }
    let (sender, messages) = mpsc::channel();
    let screen = Screen::enter()
        .map_err(|error| no_terminal(format!("cannot use the terminal: {error}")))?;
    listen(&setup, &sender)?;
    let mut ui = Ui::default();
    setup.targets.manifest.iter().flat_map(|it| &it.warnings).for_each(|it| ui.record(it));
    let mut session = Session { ui, disks: DiskList::new(setup, sender), messages };

    let (sink, remarks) = mpsc::channel();
    output::divert(Some(sink));
    // Neither a lost terminal nor a bug in the drawing may end the program under a running erase.
    let _ = catch_unwind(AssertUnwindSafe(|| session.show(screen, &remarks)));
    session.ui.close();
    session.wait_for_jobs();
    output::divert(None);
    let late = remarks.try_iter().map(|remark| remark.trim().to_owned());
    session.ui.log.drain(..).chain(late).for_each(output::note);

    let ended: Vec<_> =
        session.disks.endings().filter_map(|(name, it)| Some((name, it?))).collect();
    if !ended.is_empty() {
        let columns = layout::columns(&console::Term::stdout());
        summary::results(ended.iter().copied(), columns).into_iter().for_each(output::line);
    }
    session.disks.unseen.iter().map(summary::unseen).for_each(output::line);
    Ok(Exit::worst(ended.into_iter().map(|(_, result)| result)))
}

/// Starts the threads that pass on signals, keys and hot-plugging.
fn listen(setup: &Setup, sender: &Sender<Message>) -> Result<()> {
    let (mut signals, to) = (batch::catch_signals()?, sender.clone());
    spawn(move || signals.forever().for_each(|signal| _ = to.send(Message::Signal(signal))))?;

    let to = sender.clone();
    spawn(move || {
        if keyboard::read_keys(|key| to.send(Message::Key(key)).is_ok()).is_err() {
            let _ = to.send(Message::TerminalLost);
        }
    })?;

    let named: Vec<_> = setup.entries.iter().map(|entry| entry.target.clone()).collect();
    let (targets, to) = (setup.targets.clone(), sender.clone());
    spawn(move || {
        let (mut known, mut known_unseen) = (Vec::new(), Vec::new());
        loop {
            let unseen = targets.unseen(false);
            if unseen != known_unseen && to.send(Message::Unseen(unseen.clone())).is_err() {
                return;
            }
            known_unseen = unseen;
            let seen = match targets.with_machines_disks(named.clone()) {
                Ok(present) => present.into_iter().map(Sighting::of).collect(),
                // A failed look does not show that the disks have gone.
                Err(_) => known.clone(),
            };
            if seen != known && to.send(Message::Seen(seen.clone())).is_err() {
                return;
            }
            known = seen;
            std::thread::sleep(HOT_PLUG_INTERVAL);
        }
    })
}

impl Session {
    fn show(&mut self, mut screen: Screen, remarks: &Receiver<String>) -> io::Result<()> {
        let colour = console::colors_enabled();
        while !self.ui.quit {
            remarks.try_iter().for_each(|remark| self.ui.record(&remark));
            self.disks.take_back_refused();
            if matches!(self.ui.dialog, Dialog::Starting) {
                Keys { ui: &mut self.ui, disks: &mut self.disks }.start();
            }
            let size = Screen::size();
            let (width, height) = (size.0.into(), size.1.into());
            let lines =
                View { ui: &mut self.ui, disks: &self.disks, width, height, colour }.lines();
            screen.draw(&lines, size, std::mem::take(&mut self.ui.repaint))?;

            // Each key is drawn before the next counts, since it acts on what is on the screen.
            let mut next = self.messages.recv_timeout(FRAME).ok();
            while let Some(message) = next {
                let is_key = matches!(message, Message::Key(_));
                self.take(message);
                next = if is_key { None } else { self.messages.try_recv().ok() };
            }
        }
        Ok(())
    }

    fn take(&mut self, message: Message) {
        let Self { ui, disks, .. } = self;
        match message {
            Message::Key(key) => {
                disks.take_back_refused();
                Keys { ui, disks }.press(key);
            }
            Message::TerminalLost | Message::Signal(SIGHUP) => ui.quit = true,
            Message::Signal(SIGINT | SIGTERM) => {
                disks.running().for_each(|job| job.cancel_when_safe());
                ui.quit = true;
            }
            Message::Signal(_) => {}
            Message::Seen(seen) => {
                disks.update(seen);
                // The kernel writes about a new disk on the console.
                ui.repaint = true;
            }
            Message::Unseen(unseen) => disks.unseen = unseen,
            Message::Looked { row, asked, look } => disks.learn(row, asked, *look),
            Message::Planned { round, batch } => match (&ui.dialog, batch) {
                (Dialog::Planning(wanted), Ok(batch)) if *wanted == round => {
                    ui.open(Dialog::Confirm(batch))
                }
                (Dialog::Planning(wanted), Err(error)) if *wanted == round => {
                    ui.record(&format!("Refused: {error}."));
                    ui.open(Dialog::Log);
                }
                _ => {}
            },
            Message::JobEnded => {
                disks.job_ended();
                ui.repaint = true;
            }
            Message::Woke(slept) => {
                ui.close();
                ui.repaint = true;
                disks.ask_each(|_| true);
                ui.record(&match slept {
                    Ok(()) => {
                        "The machine has slept. Replug the power of a drive that is still frozen."
                            .into()
                    }
                    Err(error) => format!("Cannot suspend: {error}."),
                });
            }
        }
    }

    /// Only a signal to stop still counts.
    fn wait_for_jobs(&mut self) {
        let running = |disks: &DiskList| disks.running().cloned().collect::<Vec<Arc<JobHandle>>>();
        for job in running(&self.disks) {
            output::line(format!("Waiting for {} to end.", job.disk));
        }
        while !running(&self.disks).is_empty() {
            if let Ok(signal @ Message::Signal(_)) = self.messages.recv_timeout(FRAME) {
                self.take(signal);
            }
        }
    }
}
