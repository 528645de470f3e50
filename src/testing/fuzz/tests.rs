use std::panic::catch_unwind;

use fastrand::Rng;

use super::Target;

fn mutate(seed: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut input = seed.to_vec();
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..input.len());
        match rng.u8(..8) {
            0 => input.truncate(at + 1),
            1 => input.insert(at, rng.u8(..)),
            2 => input[at] = rng.u8(..),
            3 => input[at..].iter_mut().take(rng.usize(1..9)).for_each(|byte| *byte = 0xFF),
            4 => input[at] = 0,
            _ => input[at] ^= 1 << rng.u8(..8),
        }
    }
    input
}

/// Runs a target on its seeds, and on so many mutations of them.
fn exercise(name: &str, mutations: usize) {
    let (target, mut rng) = (Target::named(name), Rng::with_seed(7));
    let seeds = target.seeds();
    for seed in &seeds {
        assert!(target.run(seed), "{name} refuses its seed {}", hex::encode(seed));
    }
    let accepted = seeds.iter().cycle().take(mutations).filter(|seed| {
        let input = mutate(seed, &mut rng);
        catch_unwind(|| target.run(&input))
            .unwrap_or_else(|_| panic!("{name} fails on {}", hex::encode(&input)))
    });
    assert!(accepted.count() > mutations / 20, "few mutations get past the parsers");
}

#[test]
fn nbd() {
    exercise("nbd", 3000);
}

#[test]
fn scsi() {
    exercise("scsi", 3000);
}

#[test]
fn sense() {
    exercise("sense", 3000);
}

#[test]
fn identify() {
    exercise("identify", 3000);
}

#[test]
fn nvme() {
    exercise("nvme", 3000);
}

#[test]
fn stored() {
    exercise("stored", 3000);
}

/// Inputs that once broke an invariant.
#[test]
fn past_findings() {
    let unfinished_oversized_option = b"\0\0\0\x03IHAVEOPT\0\0\0\x03\xff\0\0\0";
    assert_eq!((super::nbd::HANDSHAKE.run)(unfinished_oversized_option), None);

    // IDENTIFY and DCO data that both claim the largest capacity that fits.
    let mut answers = (super::identify::SURVEY.seeds)().remove(0);
    let (identify, dco) = answers[9..].split_at_mut(512);
    identify[200..208].fill(0xFF);
    identify[165] &= !0x04;
    dco[6..14].fill(0xFF);
    assert_eq!((super::identify::SURVEY.run)(&answers), Some(()));
}
