use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use super::super::{configure, open};
use super::*;
use crate::base::{ErrorKind, Result};
use crate::store::Access;

struct Image {
    folder: tempfile::TempDir,
    state: PathBuf,
}

impl Image {
    fn plain() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("d"), vec![DATA; SECTORS as usize * 512]).unwrap();
        Self { state: folder.path().join("d.nullproof"), folder }
    }

    fn new(settings: &Settings) -> Self {
        let image = Self::plain();
        image.configure(settings).unwrap();
        image
    }

    fn store(&self, access: Access) -> Arc<dyn Store> {
        crate::store::open(self.folder.path().join("d").as_os_str(), None, access).unwrap()
    }

    fn configure(&self, settings: &Settings) -> Result<()> {
        configure(self.store(Access::Write), settings)
    }

    fn open(&self, access: Access) -> Bench {
        Bench(open(self.store(access), access).unwrap())
    }

    #[track_caller]
    fn assert_refused(&self, cause: &str) {
        let error = open(self.store(Access::Inspect), Access::Inspect).err().unwrap();
        assert!(error.kind() == ErrorKind::Refused && error.cause().contains(cause), "{error}");
    }
}

#[test]
fn a_password_lasts_hashed_salted_and_private() {
    let image = Image::new(&Settings::default());
    let states = [(); 2].map(|()| {
        let bench = image.open(Access::Write);
        bench.unlock(&user("hunter2"));
        bench.set_password(&user("hunter2"));
        fs::read_to_string(&image.state).unwrap()
    });
    assert_ne!(states[0], states[1]);
    assert!(!states[0].contains("hunter2") && !states[0].contains(&hex::encode("hunter2")));
    assert_eq!(image.state.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(image.open(Access::Inspect).security().locked);
}

#[test]
fn configuring_again_keeps_the_password() {
    let image = Image::new(&Settings::default());
    image.open(Access::Write).set_password(&user("u"));
    image.configure(&hiding(Profile::Dk23ea, 20, 0)).unwrap();
    let bench = image.open(Access::Read);
    assert!(bench.security().locked && bench.identify().sectors() == 80);
    assert_eq!(bench.unlock(&user("u")), OK);
    bench.assert_left(0..SECTORS);
}

#[test]
fn a_plain_image_never_gains_a_state_file() {
    let image = Image::plain();
    image.open(Access::Write).lock(&user("u"));
    assert!(!image.state.exists() && !image.open(Access::Read).security().enabled);
}

#[test]
fn a_frozen_drive_thaws_on_a_power_cycle_and_freezes_at_the_next_open() {
    let image = Image::new(&Settings { frozen: true, ..Settings::default() });
    for _ in 0..2 {
        let bench = image.open(Access::Read);
        assert!(bench.security().frozen);
        bench.cycle();
        assert!(!bench.security().frozen);
    }
}

#[test]
fn a_reader_may_change_lasting_state_but_an_inspector_may_not_and_neither_erases() {
    let image = Image::new(&hiding(Profile::Generic, 20, 10));
    let before = fs::read(&image.state).unwrap();
    for access in [Access::Inspect, Access::Read] {
        let bench = image.open(access);
        bench.send(Command::ErasePrepare);
        assert!(bench.try_send(Command::EraseUnit, &mut *master("NULL").encode()).is_err());
        assert!(bench.try_send(Command::Sanitize(Sanitize::Block), &mut []).is_err());
        assert!(bench.set_max(Width::Lba48, 90, false).succeeded());
        assert_eq!(fs::read(&image.state).unwrap(), before);
        assert_eq!(bench.try_send(Command::DcoRestore, &mut []).is_ok(), access == Access::Read);
    }
    assert_eq!(image.open(Access::Inspect).identify().sectors(), SECTORS);
}

#[test]
fn a_command_whose_state_cannot_be_saved_has_no_effect() {
    let image = Image::new(&Settings::default());
    let bench = image.open(Access::Write);
    bench.set_password(&user("u"));
    fs::remove_file(&image.state).unwrap();
    fs::create_dir(&image.state).unwrap();
    for command in [Command::DisablePassword, Command::EraseUnit] {
        bench.send(Command::ErasePrepare);
        assert!(bench.try_send(command, &mut *user("u").encode()).is_err());
    }
    assert!(bench.try_send(Command::Sanitize(Sanitize::Block), &mut []).is_err());
    assert!(bench.security().enabled && bench.0.read_at(&mut [0], 0).is_ok());
    bench.assert_left(0..SECTORS);
}

#[test]
fn a_sanitize_cut_off_by_closing_resumes_at_the_next_writable_open() {
    let image = Image::new(&Settings::default());
    let stalled = open(Moody::new(image.store(Access::Write), Mood::Stalled), Access::Write);
    assert!(Bench(stalled.unwrap()).send(Command::Sanitize(Sanitize::Block)).succeeded());
    assert!(image.open(Access::Read).0.read_at(&mut [0], 0).is_err());
    let bench = image.open(Access::Write);
    assert!(SanitizeStatus::decode(&bench.await_sanitize()).succeeded);
    bench.assert_left([]);
}

#[test]
fn a_bad_state_file_is_a_refusal_and_is_not_replaced() {
    let image = Image::new(&hiding(Profile::Generic, 20, 0));
    let good = fs::read_to_string(&image.state).unwrap();
    for (text, cause) in [
        (String::new(), "EOF"),
        (good[..good.len() / 2].to_owned(), "EOF"),
        (good.replace("drive/1", "drive/2"), "this version reads"),
        (good.replace("\"user\"", "\"usdr\""), "unknown field"),
        (good.replace(": 80", ": 800"), "contradict"),
        (good.replace(": 512,", ": 0,"), "0 bytes"),
        (good.clone() + &" ".repeat(1 << 20), "over the limit"),
    ] {
        fs::write(&image.state, &text).unwrap();
        image.assert_refused(cause);
        assert!(image.configure(&Settings::default()).is_err());
        assert_eq!(fs::read_to_string(&image.state).unwrap(), text);
    }
    fs::remove_file(&image.state).unwrap();
    std::os::unix::fs::symlink("gone", &image.state).unwrap();
    image.assert_refused("No such file");
}

#[test]
fn a_resized_image_is_refused_until_it_is_configured_again() {
    let image = Image::new(&Settings::default());
    fs::write(image.folder.path().join("d"), [DATA; 1024]).unwrap();
    image.assert_refused("now has 1,024");
    image.configure(&Settings::default()).unwrap();
    assert_eq!(image.open(Access::Read).identify().sectors(), 2);
}

#[test]
fn settings_that_do_not_fit_write_nothing() {
    let faults = |texts: &[&str]| texts.iter().map(|text| text.parse().unwrap()).collect();
    let image = Image::plain();
    for settings in [
        hiding(Profile::Generic, 90, 10),
        hiding(Profile::Generic, u64::MAX, 2),
        Settings { amac: 1, ..hiding(Profile::Generic, 1, 0) },
        Settings { amac: 1, ..hiding(Profile::Toshiba2005, 0, 0) },
        Settings { sector_size: Some(520), ..Settings::default() },
        Settings { faults: faults(&["skip=99+2"]), ..Settings::default() },
        Settings { faults: faults(&["fill=FF", "random-fill"]), ..Settings::default() },
    ] {
        assert!(image.configure(&settings).is_err() && !image.state.exists(), "{settings:?}");
    }
    let large = Moody::new(marked_memory(), Mood::Hollow(512 << 28));
    assert!(in_memory(large, &hiding(Profile::Dk23ea, 0, 0)).is_err());
}
