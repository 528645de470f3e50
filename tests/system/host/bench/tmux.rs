//! A terminal of 80 by 24, in a tmux server of the test's own.

use std::time::{Duration, Instant};

use crate::support::{Process, Scratch, wait_for};

const TMUX: &str = "tmux -u -S tmux.sock -f /dev/null";

pub struct Terminal<'a> {
    scratch: &'a Scratch,
    _server: Process,
}

impl<'a> Terminal<'a> {
    /// Runs a command line. Its exit code goes to the file `exit`, even if the terminal is lost.
    pub fn open(scratch: &'a Scratch, line: &str) -> Self {
        scratch.write(
            "pane.sh",
            format!(
                "trap 'kill -HUP $!' HUP\n{line} <&0 &\necho $! >pane.pid\n\
             wait $!; code=$?; kill -0 $! 2>&- && {{ wait $!; code=$?; }}\n\
             echo $code >exit.new; mv exit.new exit; read -r _\n"
            ),
        );
        let server = scratch.spawn(&format!("{TMUX} -D"));
        wait_for("tmux", || scratch.run(&format!("{TMUX} -N set -g status off")).code == Some(0));
        scratch.ok(&format!("{TMUX} -N new-session -d -x 80 -y 24 bash pane.sh"));
        Self { scratch, _server: server }
    }

    /// Shows a guest's serial port. QEMU drops what the guest sends before this is connected.
    pub fn on_serial_port(scratch: &'a Scratch) -> Self {
        let socat = "socat -d -d -lf socat.log -,raw,echo=0 unix-connect:tty.sock";
        let terminal = Self::open(scratch, socat);
        wait_for("socat", || scratch.holds("socat.log", "starting data transfer loop"));
        terminal
    }

    pub fn tmux(&self, command: &str) -> String {
        self.scratch.ok(&format!("{TMUX} -N {command}")).stdout
    }

    /// Presses keys, by the names that tmux gives them. Any other word is typed.
    pub fn press(&self, keys: &str) -> &Self {
        self.tmux(&format!("send-keys {keys}"));
        self
    }

    pub fn screen(&self) -> String {
        self.tmux("capture-pane -p")
    }

    /// Waits until one line holds all these texts.
    #[track_caller]
    pub fn shows(&self, texts: &[&str]) -> &Self {
        self.wait_until(&format!("{texts:?}"), |screen| {
            screen.lines().any(|line| texts.iter().all(|text| line.contains(text)))
        })
    }

    #[track_caller]
    pub fn wait_until(&self, what: &str, holds: impl Fn(&str) -> bool) -> &Self {
        self.wait_to_find(what, |screen| holds(screen).then_some(()));
        self
    }

    #[track_caller]
    fn wait_to_find<T>(&self, what: &str, find: impl Fn(&str) -> Option<T>) -> T {
        let deadline = Instant::now() + Duration::from_secs(120);
        loop {
            let screen = self.screen();
            if let Some(found) = find(&screen) {
                return found;
            }
            assert!(Instant::now() < deadline, "the screen lacks {what}:\n{screen}");
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Moves the cursor down to the row that holds `text`. An emulated serial port can pause in
    /// an arrow key for any time, so this uses the letter.
    #[track_caller]
    pub fn go_to(&self, text: &str) -> &Self {
        let cursor = |screen: &str| screen.lines().position(|line| line.starts_with('>'));
        let row = |screen: &str| screen.lines().position(|line| line.contains(text));
        let steps = self.wait_to_find(text, |screen| row(screen)?.checked_sub(cursor(screen)?));
        for _ in 0..steps {
            self.press("j");
        }
        self.shows(&[">", text])
    }

    /// Starts the selected disks, and confirms them.
    #[track_caller]
    pub fn erase(&self, phrase: &str) -> &Self {
        self.press("S").shows(&[phrase]).press(&format!("'{phrase}' Enter"))
    }
}

impl Drop for Terminal<'_> {
    /// The view outlives its terminal on purpose, so it has to be ended by itself.
    fn drop(&mut self) {
        self.scratch.run("[ -e exit ] || kill -KILL $(cat pane.pid)");
    }
}

/// Waits for the end of the terminal's command.
pub fn exit_code(scratch: &Scratch) -> i32 {
    wait_for("the end", || scratch.path("exit").exists());
    String::from_utf8(scratch.read("exit")).unwrap().trim().parse().unwrap()
}
