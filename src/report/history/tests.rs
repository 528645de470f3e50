use std::fs;

use super::History;
use super::entry::{Entry, Head, Summary};
use crate::base::durable;
use crate::report::{Report, Verdict, example};

struct Bench {
    state: tempfile::TempDir,
    history: History,
}

impl Bench {
    fn with_runs(count: u32) -> Self {
        let state = tempfile::tempdir().unwrap();
        let bench = Self { history: History::of_state(state.path()), state };
        (0..count).for_each(|run| bench.file(&run.to_string()));
        bench
    }

    fn file(&self, id: &str) {
        let signed = example::signed(Report { id: id.into(), ..example::passed() });
        self.history.append(Summary::of(&signed)).unwrap();
        signed.write(&self.state.path().join(format!("{id}.json"))).unwrap();
    }

    fn log(&self) -> Vec<u8> {
        fs::read(&self.history.log).unwrap()
    }

    fn lines(&self) -> Vec<Vec<u8>> {
        self.log().split_inclusive(|&byte| byte == b'\n').map(<[u8]>::to_vec).collect()
    }

    /// Without the help of the stored reports.
    fn chain_problems(&self) -> Vec<String> {
        self.history.audit(&self.state.path().join("none")).unwrap().problems
    }

    fn problems(&self) -> Vec<String> {
        self.history.audit(self.state.path()).unwrap().problems
    }
}

#[test]
fn concurrent_writers_make_one_chain_that_readers_always_find_whole() {
    let bench = &Bench::with_runs(0);
    std::thread::scope(|scope| {
        for writer in 0..4 {
            scope.spawn(move || {
                for run in 0..5 {
                    bench.file(&format!("{writer}-{run}"));
                    assert_eq!(bench.problems(), [""; 0]);
                }
            });
        }
    });
    assert_eq!(bench.lines().len(), 20);
}

#[test]
fn an_append_cut_off_at_any_point_raises_no_alarm() {
    let bench = Bench::with_runs(1);
    let (before, head) = (bench.log().len(), fs::read(&bench.history.head).unwrap());
    let signed = example::signed(example::passed());
    bench.history.append(Summary::of(&signed)).unwrap();
    let log = bench.log();
    for length in (before..log.len()).step_by(97).chain([log.len() - 1, log.len()]) {
        fs::write(&bench.history.log, &log[..length]).unwrap();
        fs::write(&bench.history.head, &head).unwrap();
        assert_eq!(bench.problems(), [""; 0]);
        bench.history.append(Summary::of(&signed)).unwrap();
        assert_eq!(bench.problems(), [""; 0]);
        assert_eq!(bench.lines().len(), if length < log.len() - 1 { 2 } else { 3 });
    }
}

#[test]
fn any_edited_byte_is_noticed() {
    let bench = Bench::with_runs(2);
    let log = bench.log();
    for index in 0..log.len() {
        let mut edited = log.clone();
        edited[index] ^= 1;
        fs::write(&bench.history.log, edited).unwrap();
        assert!(!bench.chain_problems().is_empty(), "{index}");
    }
}

#[test]
fn any_removed_entry_is_noticed_even_after_more_runs() {
    for removed in [0..1, 1..2, 2..3, 0..3] {
        let bench = Bench::with_runs(3);
        let mut lines = bench.lines();
        lines.drain(removed);
        fs::write(&bench.history.log, lines.concat()).unwrap();
        assert!(bench.chain_problems()[0].contains("removed"));
        bench.file("later");
        assert!(bench.chain_problems()[0].contains("removed"));
    }
}

#[test]
fn a_chain_that_was_rebuilt_disagrees_with_the_signed_reports() {
    let bench = Bench::with_runs(1);
    let run = Entry::parse(&bench.log()).unwrap().run;
    let run = Summary { verdict: Verdict::Failed, ..run };
    let forged = Entry::after(&Head::before_the_first(), run).unwrap();
    fs::write(&bench.history.log, forged.line().unwrap()).unwrap();
    durable::save(&bench.history.head, &Head::at(&forged)).unwrap();
    assert_eq!(bench.chain_problems(), [""; 0]);
    assert!(bench.problems()[0].contains("no entry matches"));
}

#[test]
fn an_erase_that_is_not_known_to_have_been_sent_has_no_technique() {
    let mut report = Report { verdict: Verdict::Inconclusive, ..example::passed() };
    report.verification.sectors_read = 0;
    let run = Summary::of(&example::signed(report));
    assert_eq!(Entry::after(&Head::before_the_first(), run).unwrap().technique(), None);
}

#[test]
fn an_entry_from_before_the_details_keeps_its_line_and_borrows_them_from_its_report() {
    let bench = Bench::with_runs(1);
    let run = Summary { details: None, ..Entry::parse(&bench.log()).unwrap().run };
    let older = Entry::after(&Head::before_the_first(), run).unwrap();
    fs::write(&bench.history.log, older.line().unwrap()).unwrap();
    durable::save(&bench.history.head, &Head::at(&older)).unwrap();
    bench.file("later");
    let audit = bench.history.audit(bench.state.path()).unwrap();
    assert_eq!(audit.problems, [""; 0]);
    assert_eq!(audit.entries[0].line().unwrap(), older.line().unwrap());
    assert_eq!(audit.entries[0].details().unwrap().coverage, Some(100.0));
    assert_eq!(older.technique(), audit.entries[1].technique());
}

#[test]
fn an_append_that_fails_leaves_nothing() {
    let bench = Bench::with_runs(2);
    let (log, signed) = (bench.log(), example::signed(example::passed()));
    let head = bench.state.path().join("no such folder/history.head");
    assert!(History { log: bench.history.log.clone(), head }.append(Summary::of(&signed)).is_err());
    assert_eq!((bench.log(), bench.problems()), (log, vec![]));
}

#[test]
fn a_head_that_cannot_be_read_is_not_replaced() {
    let bench = Bench::with_runs(1);
    fs::remove_file(&bench.history.head).unwrap();
    std::os::unix::fs::symlink("unmounted", &bench.history.head).unwrap();
    assert!(bench.history.check_writable().is_err());
    assert!(bench.history.append(Summary::of(&example::signed(example::passed()))).is_err());
    assert!(bench.history.head.is_symlink() && bench.lines().len() == 1);
}

#[test]
fn an_audit_catches_up_with_new_entries_and_with_nothing_else() {
    let bench = Bench::with_runs(1);
    let mut audit = bench.history.audit(bench.state.path()).unwrap();
    bench.file("later");
    assert!(bench.history.catch_up(&mut audit).unwrap() && audit.entries.len() == 2);
    assert!(bench.history.catch_up(&mut audit).unwrap() && audit.entries.len() == 2);
    fs::write(&bench.history.log, &bench.lines()[0]).unwrap();
    assert!(!bench.history.catch_up(&mut audit).unwrap());
}
