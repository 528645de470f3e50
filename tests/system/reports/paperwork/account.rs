
#[test]
fn an_earlier_account_hands_on_its_open_drives() {
    let scratch = Scratch::new();
    ["a", "b", "c"].into_iter().for_each(|name| drop(disk(&scratch, name)));
    scratch.ok("nullproof erase a --yes --report-dir out");
    scratch.run("nullproof erase b --yes --require purge").exits(3);
    kill_an_erase(&scratch, "c --report-dir out");
    scratch.run("nullproof check out --signers state/allowed_signers").exits(4).says("unfinished");
    scratch.run("nullproof account -o first.pdf -o first.json").exits(4);
    scratch.run("nullproof account first.pdf").exits(4).says("1 erased, 1 refused, 1 unfinished");
    scratch.run("nullproof account first.json").exits(4).says("that record is missing");
    scratch.ok("nullproof account state/reports").says("unfinished erases of");
    scratch.run("nullproof erase a --yes --report first.pdf").exits(3).says("no report");

    scratch.ok("nullproof erase b c --yes");
    scratch.ok("nullproof account state first.pdf first.json").says("3 erased");
}
