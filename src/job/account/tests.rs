use jiff::{SignedDuration, Timestamp};

use super::event::Event;
use super::{Gathered, draw_up};
use crate::base::{Error, text};
use crate::job::manifest::Manifest;
use crate::report::account::Account;
use crate::report::{
    Certificate, Report, SignedFile, SignedStatement, Statement, Summary, Verdict, example,
};
use crate::verify::Pattern;

fn at(minute: i64) -> Timestamp {
    "2030-01-01T00:00:00Z".parse::<Timestamp>().unwrap() + SignedDuration::from_mins(minute)
}

/// The event that `word` stands for, on the drive S1 as `change` leaves it.
fn event(word: &str, minute: i64, change: impl Fn(&mut Report)) -> Event {
    let (id, started, finished) = (minute.to_string(), at(minute), at(minute));
    let mut report = example::passed();
    (report.id, report.started, report.finished) = (id, started.to_string(), finished.to_string());
    change(&mut report);
    let (id, people) = (report.id.clone(), report.certificate.clone());
    let doubt = word.ends_with('?').then(|| "its signer is not trusted".into());
    match word.trim_end_matches('?') {
        "pass" => {}
        "fail" => report.verdict = Verdict::Failed,
        "unreadable" => report.verdict = Verdict::Inconclusive,
        "stop" => (report.verdict, report.verification.complete) = (Verdict::Inconclusive, false),
        "blank" => report.erase = None,
        "data" => (report.erase, report.verdict) = (None, Verdict::Failed),
        "zeros" | "ones" => {
            let (read, hex) = (&mut report.verification, if word == "zeros" { "00" } else { "ff" });
            (read.residue_sectors, read.blake3) = (read.sectors_read, None);
            read.patterns = vec![Pattern { hex: hex.into(), sectors: read.sectors_read }];
            (report.erase, report.verdict, report.reasons) =
                (None, Verdict::Failed, vec![word.into()]);
        }
        "kill" => return Event::of_unfinished(&report),
        "refuse" | "absent" => {
            let run =
                Summary::of_refusal(id, &(&report.disk).into(), &people, &Error::refused("", ""));
            let marks = run.marks.clone().filter(|_| word == "refuse");
            return Event { moment: at(minute), marks, ..Event::of_run(&run) };
        }
        "shred" => {
            let mut statement =
                Statement::destroyed(id, "s1", report.disk.wwn, "Shredded", people).unwrap();
            statement.recorded = at(minute);
            let file = SignedFile::new(text::json_file(&statement), example::key()).unwrap();
            return Event::of_statement(&SignedStatement { statement, file }, doubt);
        }
        other => unreachable!("{other}"),
    }
    Event::of_report(&example::signed(report), doubt)
}

fn account(events: Vec<Event>, manifest: Option<&str>, job: Certificate) -> Account {
    let manifest = manifest.map(|text| Manifest::parse(text.as_bytes(), None).unwrap());
    let rows = manifest.as_ref().map(|it| ("list.csv".into(), &it.rows[..]));
    let account = draw_up(&mut Gathered { events, ..Gathered::default() }, rows, job).unwrap();
    assert_eq!(account.contradictions(), [""; 0]);
    account
}

fn states(account: &Account) -> String {
    let unlisted = |listed| if listed == Some(false) { "*" } else { "" };
    let states = account.drives.iter().map(|it| format!("{}{}", it.state, unlisted(it.listed)));
    states.collect::<Vec<_>>().join(" ")
}

fn states_of(events: Vec<Event>) -> String {
    states(&account(events, None, Certificate::default()))
}

fn tagged(tag: &str) -> impl Fn(&mut Report) {
    move |report| report.certificate.asset_tag = Some(tag.into())
}

#[test]
fn each_life_ends_in_its_state_in_whatever_order_it_is_read() {
    for (life, state) in [
        ("fail pass", "erased"),
        ("pass fail", "failed"),
        ("pass unreadable", "failed"),
        ("pass stop", "unfinished"),
        ("pass kill", "unfinished"),
        ("kill pass", "erased"),
        ("kill refuse", "unfinished"),
        ("pass refuse", "erased"),
        ("fail refuse", "failed"),
        ("refuse blank", "refused"),
        ("blank", "not-seen"),
        ("data", "failed"),
        ("data pass blank", "erased"),
        ("pass data", "failed"),
        ("pass data blank", "failed"),
        ("pass zeros", "erased"),
        ("pass ones", "failed"),
        ("fail blank", "failed"),
        ("pass?", "not-seen"),
        ("fail pass?", "failed"),
        ("pass fail?", "failed"),
        ("pass pass?", "erased"),
        ("fail shred", "destroyed"),
        ("kill shred absent", "destroyed"),
        ("kill shred refuse", "unfinished"),
        ("fail shred?", "failed"),
        ("shred fail", "failed"),
        ("fail shred blank", "failed"),
    ] {
        let mut events: Vec<_> =
            life.split(' ').zip(0..).map(|(it, at)| event(it, at, |_| ())).collect();
        assert_eq!(states_of(events.clone()), state, "{life}");
        events.reverse();
        assert_eq!(states_of(events), state, "{life}, backwards");
    }
}

#[test]
fn a_pass_on_one_twin_does_not_close_the_other() {
    let marks: [fn(&mut Report, bool); 5] = [
        |report, is_first| report.disk.wwn = Some(format!("naa.{is_first}")),
        |report, is_first| report.disk.model = format!("Disk {is_first}"),
        |report, is_first| report.disk.factory_sectors = Some(2048 + u64::from(is_first)),
        |report, is_first| report.certificate.asset_tag = Some(is_first.to_string()),
        |report, is_first| {
            (report.started, report.disk.location) = (at(-5).to_string(), is_first.to_string());
        },
    ];
    for mark in marks {
        let twins =
            || vec![event("fail", 0, |it| mark(it, true)), event("pass", 1, |it| mark(it, false))];
        assert_eq!(states_of(twins()), "failed erased");
        // A statement that fits both closes neither, and a failure that fits both opens both.
        assert_eq!(states_of([twins(), vec![event("shred", 2, |_| ())]].concat()), "failed erased");
        let unmarked = Event { marks: None, ..event("data", 2, |_| ()) };
        assert_eq!(states_of([twins(), vec![unmarked]].concat()), "failed failed");
    }
    for mark in [marks[0], marks[3]] {
        let lives = [("fail", true), ("pass", false), ("shred", true)].into_iter().zip(0..);
        let events = lives.map(|((word, which), at)| event(word, at, |it| mark(it, which)));
        assert_eq!(states_of(events.collect()), "destroyed erased");
    }
    let nameless = |report: &mut Report| report.disk.serial.clear();
    assert_eq!(
        states_of(vec![event("fail", 0, nameless), event("pass", 1, nameless)]),
        "failed erased"
    );
}

#[test]
fn a_wrong_clock_hides_no_later_failure() {
    let chained =
        |word, minute, number| Event { chain: Some((0, number)), ..event(word, minute, |_| ()) };
    assert_eq!(states_of(vec![chained("pass", 9, 1), chained("fail", 0, 2)]), "failed");
    assert_eq!(states_of(vec![chained("fail", 9, 1), chained("pass", 0, 2)]), "erased");
    let misdated = |word, minute| Event { is_misdated: true, ..event(word, minute, |_| ()) };
    assert_eq!(states_of(vec![event("pass", 9, |_| ()), misdated("fail", 0)]), "failed");
    assert_eq!(states_of(vec![misdated("fail", 0), misdated("pass", 1)]), "erased");
    assert_eq!(states_of(vec![misdated("fail", 0), event("shred", 9, |_| ())]), "destroyed");
    let tie = |word: &str| Event { moment: at(0), ..event(word, word.len() as i64, |_| ()) };
    assert_eq!(states_of(vec![tie("unreadable"), tie("pass")]), "failed");
}

#[test]
fn each_row_has_at_most_one_drive_and_each_drive_one_row() {
    let with = |manifest, events| states(&account(events, Some(manifest), Certificate::default()));
    let one = || vec![event("pass", 0, tagged("A"))];
    assert_eq!(with("serial\n s1 \nS2\n", one()), "erased not-seen");
    assert_eq!(with("serial\nS2\n", one()), "not-seen erased*");
    assert_eq!(with("serial,tag\nS1,B\nS1,A\n", one()), "not-seen erased");
    assert_eq!(with("serial\nS1\nS1\n", one()), "erased not-seen");
    assert_eq!(with("target\n/dev/sdz\n", one()), "erased");
    let twins = || vec![event("pass", 0, tagged("A")), event("fail", 1, tagged("B"))];
    assert_eq!(with("serial,tag\nS1,B\nS1,A\n", twins()), "failed erased");
    assert_eq!(with("serial\nS1\n", twins()), "erased failed*");
    assert_eq!(with("target\n/dev/sdz\n", twins()), "not-seen erased* failed*");
}

#[test]
fn a_customers_account_counts_what_happened_since_their_job_began() {
    let of =
        |name: &'static str| move |it: &mut Report| it.certificate.customer = Some(name.into());
    let alpha = |events| {
        let job = Certificate { customer: Some("alpha".into()), ..Certificate::default() };
        account(events, Some("serial,customer\nS1,Alpha\nS2,Beta\n"), job)
    };
    assert_eq!(states(&alpha(vec![event("pass", 0, of("Beta"))])), "not-seen");
    let undone = vec![event("pass", 0, of("Alpha")), event("data", 1, |_| ())];
    assert_eq!(states(&alpha(undone)), "failed");
    let returned = vec![event("fail", 0, of("Beta")), event("pass", 1, of("ALPHA"))];
    let own = alpha(returned.clone());
    assert!(own.closed && own.warnings.is_empty() && own.drives[0].reports.len() == 1);
    assert!(
        account(returned, None, Certificate::default()).warnings[0].contains("several customers")
    );
}

#[test]
fn what_may_be_a_drive_of_the_job_is_not_dropped_in_silence() {
    let alpha = Certificate { customer: Some("Alpha".into()), ..Certificate::default() };
    let erased = event("pass", 0, |it| {
        it.certificate = Certificate { asset_tag: Some("00712".into()), ..alpha.clone() };
    });
    let with = |later| account(vec![erased.clone(), later], None, alpha.clone());
    assert_eq!(states(&with(event("data", 1, tagged("712")))), "erased failed");
    let mistyped = |minute| {
        event("fail", minute, |it| {
            tagged("T2")(it);
            it.certificate.customer = Some("Alpha Ltd".into());
        })
    };
    assert_eq!(states(&with(mistyped(1))), "erased failed");
    assert_eq!(states(&with(mistyped(-1))), "erased");
    let earlier = account(Vec::new(), Some("serial\nS9\n"), alpha.clone());
    let unseen = Event::of_account(&earlier, 0, &earlier.drives[0]).unwrap();
    assert_eq!(states(&with(unseen)), "erased not-seen");
    let of_old_case = event("pass", 0, |it| it.certificate.case_number = Some("1".into()));
    let manifest = Some("serial,case_number\nS1,2\n");
    assert_eq!(states(&account(vec![of_old_case], manifest, Certificate::default())), "not-seen");
    let stranger = with(event("fail", 1, |it| it.disk.serial = "S2".into()));
    assert!(stranger.closed && stranger.warnings[0].ends_with("left out: 1."));
    let random = event("blank", 1, |it| {
        (it.verdict, it.verification.expected) = (Verdict::Inconclusive, "random".into());
    });
    assert_eq!(states(&with(random)), "failed");

    let warnings = |serial: &str, manifest| {
        let events = [("fail", 0), ("pass", 1)];
        let events = events.map(|(word, at)| event(word, at, |it| it.disk.serial = serial.into()));
        account(events.into(), manifest, Certificate::default()).warnings.join(" ")
    };
    assert_eq!(warnings("S1", None), "");
    assert!(warnings("NBD-1", None).contains("another disk"));
    assert!(warnings("S1", Some("target\n/dev/sdz\n")).contains("name no serial"));
}

#[test]
fn an_nvme_drive_is_erased_only_with_all_its_namespaces() {
    let namespace = |own: u32, other: u32| {
        move |report: &mut Report| {
            report.disk.serial = format!("S{own}");
            let nvme = report.disk.nvme.insert(Default::default());
            (nvme.drive_serial, nvme.namespace, nvme.other_namespaces) =
                ("S1".into(), Some(own), vec![other]);
        }
    };
    let first = || event("pass", 0, namespace(1, 2));
    assert_eq!(states_of(vec![first()]), "unfinished");
    assert_eq!(states_of(vec![first(), event("fail", 1, namespace(2, 1))]), "unfinished failed");
    assert_eq!(states_of(vec![first(), event("pass", 1, namespace(2, 1))]), "erased erased");
}
