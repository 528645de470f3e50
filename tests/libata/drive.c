/*
 * A SATA drive in memory, behind /dev/sata_user. Written from ATA8-ACS, ACS-3 and the drive
 * manuals' account of software settings preservation; shares nothing with nullproof's emulator.
 *
 * Usage: drive [NAME=VALUE...]    The same words, and `power`, `comreset`, `finish` and `state`,
 * are read from the FIFO /run/drive. `finish` makes an erase due now, and `state` writes the truth
 * about the drive to /run/state.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>
#include "wire.h"

#define SETTINGS(X) \
	X(sectors, 16384) X(hpa, 0) X(dco, 0) X(amac, 0) /* factory size; sectors hidden by each */ \
	X(blank, 0) X(ssd, 0) X(freeze, 0) X(maximum, 0) X(ncq, 0) \
	X(ssp, 1)          /* software settings survive COMRESET */ \
	X(sense, 0)        /* has ACS-3 sense data reporting */ \
	X(bad, -1) X(bads, 1) X(heals, 0) /* unreadable sectors; whether a write or erase cures them */ \
	X(stalls, 0)       /* a read of a bad sector never answers */ \
	X(erase_ms, 300) X(liar, 0) /* 1: erases spare the lasting HPA; 2: they do nothing */ \
	X(crc_op, -1) X(crc_lba, -1) X(crc_skip, 0) /* one link error on such a command */ \
	X(cut, 0)          /* half-way through an erase, 1: the link drops, 2: the power does */ \
	X(strict, 0)       /* DCO commands also count an HPA that is only lifted */ \
	X(dco_frozen, 0)   /* DCO commands abort until power-off */ \
	X(unwritable, -1)  /* a sector that fails every write */ \
	X(opal, 0)         /* a locked Opal range covers the medium */ \
	X(shadow, 0)       /* the same with a blank shadow MBR, so that reads give zeros */ \
	X(trusted, 0)      /* has Opal; so has any drive with `shadow`. A revert keeps the data */ \
	X(failed, 0)       /* the last SANITIZE failed; 2: it had forbidden clearing that */ \
	X(pause_op, -1) X(pause_skip, 0) /* the model stops itself before it answers such a command */ \
	X(remapped, -1)    /* has SMART, with this count of reallocated sectors */
#define DECLARE(name, value) static long name = value;
SETTINGS(DECLARE)

enum { ABRT = 4, IDNF = 0x10, UNC = 0x40, SILENT = -1 };
static struct { struct wire w; unsigned char data[32 << 20]; } io;
static unsigned char *medium, user[32], master[32];
static long native, lasting, visible;	/* sizes under the DCO, at power-on, and now */
static int port, enabled, locked, frozen, tries, previous, max_saved, sense_on, sense_code, resets;
static int sanitizing, sanitized, erasing, enhanced;
static long due;
static struct wire held, queued_error;
static FILE *trace;

static long now(void)
{
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000 + t.tv_nsec / 1000000;
}

static void send(struct wire w, int kind, size_t bytes)
{
	io.w = w, io.w.kind = kind;
	if (write(port, &io, sizeof w + bytes) < 0) perror("drive: write");
}

static void answer(struct wire w, int error, size_t bytes)
{
	w.status = error ? 0x51 | (sense_on ? 2 : 0) : 0x50, w.error = error;
	if (error) sense_code = error == UNC ? 0x031100 : error == IDNF ? 0x052100 :
		sanitizing ? 0x02041b : locked ? 0x057479 : 0x052400;
	send(w, WIRE_DONE, error ? 0 : bytes);
}

static void fill(long from, long to, int random)
{
	static unsigned long x = 88172645463325252;
	if (liar == 2) return;
	if (liar == 1 && to > lasting) to = lasting;
	if (random) for (long i = from * 64; i < to * 64; i++)
		x ^= x << 13, x ^= x >> 7, x ^= x << 17, ((unsigned long *)medium)[i] = x;
	else memset(medium + from * 512, 0, (to - from) * 512);
	if (heals && bad >= from && bad < to) bad = -1;
}

static void reset(int power)
{
	if (erasing) fill(0, native / 2, 0);
	erasing = previous = max_saved = 0;
	if (power || !ssp) visible = lasting, locked = enabled, tries = 5, frozen = sense_on = 0;
	if (power && port) dco_frozen = 0;
	if (power && sanitizing) due = now() + erase_ms;
}

static void text(__u16 *at, int words, const char *s)
{
	char padded[41];
	snprintf(padded, sizeof padded, "%-40s", s);
	for (int i = 0; i < words; i++) at[i] = padded[2 * i] << 8 | padded[2 * i + 1];
}

static void seal(void)
{
	unsigned char sum = io.data[510] = 0xa5;
	for (int i = 0; i < 510; i++) sum += io.data[i];
	io.data[511] = -sum;
}

static void identify(void)
{
	__u16 *w = memset(io.data, 0, 512);
	__u32 narrow = visible > 0x0fffffff ? 0x0fffffff : visible;
	char serial[21];
	snprintf(serial, sizeof serial, "RIG%05d", getpid());
	w[0] = 0x40, w[1] = 16383, w[2] = 0xc837, w[3] = 16, w[6] = 63;
	text(w + 10, 10, serial), text(w + 23, 4, "1.0"), text(w + 27, 20, "RIG SATA DRIVE");
	w[47] = 0x8010, w[49] = 0x0f00, w[50] = 0x4000, w[53] = 6, w[59] = 0xf000;
	memcpy(w + 60, &narrow, 4), memcpy(w + 100, &visible, 8);
	w[63] = 7, w[64] = 3, w[65] = w[66] = w[67] = w[68] = 120;
	w[75] = ncq ? 31 : 0, w[76] = 0x000e | ncq << 8, w[78] = 0x40, w[79] = ssp ? 0x40 : 0, w[80] = 0x07f0;
	w[82] = 0x402a | (amac ? 0 : 0x400), w[83] = 0x7400 | (amac ? 0 : 0x800), w[84] = w[87] = 0x4000 | ncq << 5;
	w[85] = (w[82] & ~2) | enabled << 1, w[86] = (w[83] & 0x3fff) | 0x8000, w[88] = 0x407f;
	w[89] = w[90] = 1, w[92] = 0xfffe, w[106] = 0x4000, w[217] = ssd ? 1 : 7200;
	w[119] = 0x4000 | (amac ? 0x100 : 0) | sense << 6, w[120] = 0x4000 | sense_on << 6;
	w[128] = 0x21 | enabled << 1 | locked << 2 | frozen << 3 | !tries << 4 | (enabled && maximum) << 8;
	w[222] = 0x107f;
	if (remapped >= 0) w[82] |= 1, w[85] |= 1;
	if (trusted) w[48] = 0x4001, w[84] |= 0x20, w[87] |= 0x20;
	if (trusted && opal) w[59] = w[128] = 0, w[82] &= ~2;	/* Opal rules out the other erases */
	w[84] |= 0x100, w[87] |= 0x100, w[108] = 0x5001, w[111] = getpid();
	seal();
}

static int password_fits(int erase)
{
	int as_master = io.data[0] & 1;
	if (as_master ? enabled && maximum && !erase : !enabled) return 0;
	return !memcmp(io.data + 2, as_master ? master : user, 32);
}

static int transfer(struct wire *w, int wide, int out, size_t *bytes)
{
	long lba = wide ? w->lba : (w->lba & 0xffffff) | (w->device & 15) << 24;
	long count = wide ? w->count ?: 65536 : (w->count & 255) ?: 256;
	int hit = bad >= 0 && bad < lba + count && bad + bads > lba;
	if (locked || opal || (w->bytes && w->bytes != count * 512)) return ABRT;
	if (lba + count > visible) return IDNF;
	if (shadow) return out ? ABRT : (memset(io.data, 0, *bytes = w->bytes), 0);
	if (out && unwritable >= lba && unwritable < lba + count) {
		memcpy(medium + lba * 512, io.data, (unwritable - lba) * 512);
		return w->lba = unwritable, IDNF;
	}
	if (out) {
		memcpy(medium + lba * 512, io.data, w->bytes);
		if (hit && heals) bad = -1;
		return 0;
	}
	if (hit) return w->lba = bad > lba ? bad : lba, stalls ? SILENT : UNC;
	memcpy(io.data, medium + lba * 512, *bytes = w->bytes);
	return 0;
}

static int sanitize(struct wire *w)
{
	long key = w->feature == 0x14 ? w->lba >> 32 : w->lba & 0xffffffff;
	if (failed == 1 && !w->feature && w->count & 1) failed = 0;
	if (failed) return w->lba = 1, ABRT;
	if (w->feature) {
		long wanted = w->feature == 0x11 ? 0x43727970 : w->feature == 0x12 ? 0x426b4572 :
			w->feature == 0x14 ? 0x4f57 : -1;
		if (key != wanted || locked || sanitizing) return w->lba = 0, ABRT;
		sanitizing = w->feature, sanitized = 0, due = now() + erase_ms;
	}
	w->count = sanitized << 15 | !!sanitizing << 14;
	w->lba = sanitizing && due > now() ? 0xfffe - 0xfffe * (due - now()) / erase_ms : 0xffff;
	return 0;
}

static int smart(struct wire *w, size_t *bytes)
{
	unsigned char table[][12] = { { 5, 0x33, 0, 90, 90, remapped }, { 9, 0x32, 0, 80, 80, 0x39, 0x30 },
				      { 197, 0x12, 0, 100, 100, bad < 0 ? 0 : bads } };
	if (remapped < 0 || (w->lba >> 8 & 0xffff) != 0xc24f) return ABRT;
	if ((w->feature & 255) == 0xda) return w->lba = remapped > 200 ? 0x2cf400 : 0xc24f00, 0;
	if ((w->feature & 255) != 0xd0) return ABRT;
	memset(io.data, 0, *bytes = 512), memcpy(io.data + 2, table, sizeof table);
	for (int i = 0; i < 511; i++) io.data[511] -= io.data[i];
	return 0;
}

/* The log directory, and the pages of IDENTIFY DEVICE data that tell of Trusted Computing. */
static int read_log(struct wire *w, size_t *bytes)
{
	unsigned char *d = memset(io.data, 0, *bytes = 512);
	switch (w->lba) {
	case 0x0000: return d[0] = 1, d[2 * 0x30] = 7, 0;
	case 0x0030: return d[0] = 1, d[8] = 2, d[10] = 6, 0;
	case 0x0630: return d[0] = 1, d[2] = 6, d[7] = d[47] = 0x80, d[40] = 1, 0;
	}
	return ABRT;
}

/* Answers StartSession with the PSID, and Revert. Each packet goes into the trace. */
static void take_packet(unsigned char *reply)
{
	static int in_session;
	unsigned char *call = io.data + 56, length = io.data[55];
	unsigned char sync[] = "\xf8\xa8\0\0\0\0\0\0\0\xff\xa8\0\0\0\0\0\0\xff\3\xf0\x81?\x82\x10\1";
	unsigned char end[] = { 0xf1, 0xf9, 0xf0, 0, 0, 0, 0xf1 }, *at = reply + 56;
	fprintf(trace, "packet ");
	for (int i = 0; i < 20 + io.data[19]; i++) fprintf(trace, "%02x", io.data[i]);
	fprintf(trace, "\n");
	memcpy(reply, io.data, 56);
	if (call[18] == 2 && call[9] == 0xff) {
		in_session = !!memmem(call, length, "0123456789ABCDEFGHIJKLMNOPQRSTUV", 32);
		sync[21] = call[21], end[3] = !in_session;
		at = mempcpy(at, sync, sizeof sync - 1);
	} else {
		end[3] = !in_session || memcmp(call + 11, "\0\0\0\6\0\0\2\2", 8);
		if (!end[3]) opal = shadow = 0;
		in_session = 0, *at++ = 0xf0;
	}
	length = (unsigned char *)mempcpy(at, end, sizeof end) - reply - 56;
	reply[55] = length, reply[43] = (length + 3) / 4 * 4 + 12, reply[19] = reply[43] + 24;
}

/* TRUSTED SEND and RECEIVE. Level 0 Discovery has the features TPer, Locking and Opal 2. */
static int trusted_command(struct wire *w, int out, size_t *bytes)
{
	static unsigned char reply[512];
	int com_id = w->lba >> 8 & 0xffff;
	if (!trusted || (w->feature & 255) != 1 || (w->count & 255) * 512 != w->bytes) return ABRT;
	if (com_id != 0x1004 && (out || com_id != 1)) return ABRT;
	if (out) return take_packet(reply), 0;
	unsigned char *d = memset(io.data, 0, *bytes = w->bytes);
	if (com_id != 1) return memcpy(d, reply, sizeof reply), memset(reply, 0, sizeof reply), 0;
	d[3] = 96, d[7] = 1, memcpy(d + 48, "\0\1\x10\x0c\x11", 5), memcpy(d + 64, "\0\2\x10\x0c", 4);
	d[68] = shadow ? 0x1f : opal ? 0x0f : 0x09, memcpy(d + 80, "\2\3\x10\x10\x10\4\0\1", 8);
	return 0;
}

/* Gives the error register, or SILENT if the answer comes later or never. */
static int execute(struct wire *w, int before, size_t *bytes)
{
	int op = w->command, feature = w->feature & 255;
	long size;
	if (op == 0x2f && ncq && w->lba == 0x10) {
		unsigned char *d = memset(io.data, 0, *bytes = 512);
		d[0] = queued_error.count >> 3 & 31, d[2] = 0x41, d[3] = queued_error.error, d[7] = 0x40;
		for (int i = 0; i < 6; i++) d[4 + i + (i > 2)] = queued_error.lba >> 8 * i;
		for (int i = 0; i < 511; i++) d[511] -= d[i];
		return 0;
	}
	if ((sanitizing || failed) && op != 0xec && op != 0xb4 && op != 0x0b && op != 0xe5) return ABRT;
	switch (op) {
	case 0xec: identify(); *bytes = 512; return 0;
	case 0xe5: w->count = 255; return 0;
	case 0xe0: case 0xe1: return 0;
	case 0xe7: case 0xea: return locked ? ABRT : 0;
	case 0xef:
		if (feature == 0xc3 && sense) return sense_on = w->count & 1, 0;
		return feature == 2 || feature == 3 || feature == 0x82 ? 0 : ABRT;
	case 0x0b: w->lba = sense_code; return sense ? 0 : ABRT;
	case 0x20: case 0xc8: case 0x40: return transfer(w, 0, 0, bytes);
	case 0x24: case 0x25: case 0x42: return transfer(w, 1, 0, bytes);
	case 0x30: case 0xca: return transfer(w, 0, 1, bytes);
	case 0x34: case 0x35: return transfer(w, 1, 1, bytes);
	case 0x60: case 0x61: return w->count = w->feature, transfer(w, 1, op & 1, bytes);
	case 0x27: w->lba = native - 1; return amac ? ABRT : 0;
	case 0xf8:
		size = native > 0x0fffffff ? 0x0fffffff : native - 1;
		w->lba = size & 0xffffff, w->device = 0x40 | size >> 24;
		return amac ? ABRT : 0;
	case 0x37: case 0xf9:
		size = 1 + (op == 0x37 ? w->lba : (w->lba & 0xffffff) | (w->device & 15) << 24);
		if (before != (op == 0x37 ? 0x27 : 0xf8) || locked || size > native) return ABRT;
		if (w->count & 1 && max_saved) return IDNF;	/* one lasting change for each reset */
		if (w->count & 1) lasting = size, max_saved = 1;
		visible = size;
		return 0;
	case 0x78:
		if (amac && feature == 0) return w->lba = native - 1, 0;
		if (!amac || feature != 1 || locked || max_saved || (long)w->lba >= native) return ABRT;
		visible = lasting = w->lba + 1, max_saved = 1;
		return 0;
	case 0xb1:
		if (locked || amac || dco_frozen) return ABRT;
		if (feature == 0xc2) {
			__u16 *d = memset(io.data, 0, *bytes = 512);
			size = sectors - 1;
			d[0] = 2, d[1] = 7, d[2] = 0x7f, memcpy(d + 3, &size, 8), d[7] = 0x188;
			return seal(), 0;
		}
		if (feature != 0xc0 || visible < native || (strict && lasting < native)) return ABRT;
		visible = lasting = native = sectors;
		return 0;
	case 0xf1:
		if (locked || frozen) return ABRT;
		memcpy(io.data[0] & 1 ? master : user, io.data + 2, 32);
		if (!(io.data[0] & 1)) enabled = 1, maximum = io.data[1] & 1;
		return 0;
	case 0xf2:
		if (frozen || !tries) return ABRT;
		if (!password_fits(0)) return tries -= locked, ABRT;
		return locked = 0;
	case 0xf3: return frozen ? ABRT : 0;
	case 0xf4:
		if (before != 0xf3 || frozen || !tries || !password_fits(1)) return ABRT;
		erasing = 1, enhanced = io.data[0] & 2, held = *w, due = now() + erase_ms;
		return SILENT;
	case 0xf5: return locked ? ABRT : (frozen = 1, 0);
	case 0xf6: return locked || frozen || !password_fits(0) ? ABRT : (enabled = 0);
	case 0x2f: return trusted ? read_log(w, bytes) : ABRT;
	case 0x5c: case 0x5d: case 0x5e: case 0x5f: return trusted_command(w, op & 2, bytes);
	case 0xb0: return smart(w, bytes);
	case 0xb4: return sanitize(w);
	}
	return ABRT;
}

static void serve(void)
{
	if (read(port, &io, sizeof io) < 0) return;
	struct wire w = io.w, asked = w;
	size_t bytes = 0;
	int before = previous;
	if (w.kind == WIRE_COMRESET) {
		fprintf(trace, "%ld COMRESET\n", now());
		resets++;
		return reset(0);
	}
	if (w.command == crc_op && (crc_lba < 0 || (crc_lba >= (long)w.lba && crc_lba < (long)w.lba + w.count))
	    && crc_skip-- == 0) {
		fprintf(trace, "%ld %02x lba=%llu LINK ERROR\n", now(), w.command, w.lba);
		return send(w, WIRE_LINK_ERROR, 0);
	}
	int error = execute(&w, before, &bytes);
	previous = error ? 0 : w.command;
	if (error > 0 && (w.command & ~1) == 0x60) queued_error = w, queued_error.count = asked.count, queued_error.error = error;
	fprintf(trace, "%ld %02x feature=%x count=%u lba=%llu -> %d\n", now(), w.command, asked.feature,
		asked.count, asked.lba, error);
	if (asked.command == pause_op && pause_skip-- == 0) raise(SIGSTOP);
	if (error != SILENT) answer(w, error, bytes);
}

static void tick(void)
{
	if (cut && now() >= due - erase_ms / 2) {
		if (cut == 2) reset(1);
		cut = 0;
		send(held, WIRE_PHY_CHANGE, 0);
	} else if (now() >= due && sanitizing) {
		fill(0, sectors, sanitizing == 0x11);
		sanitizing = 0, sanitized = 1;
	} else if (now() >= due) {
		fill(0, enhanced ? sectors : native, 0);
		erasing = enabled = locked = 0;
		answer(held, 0, 0);
	}
}

static void obey(char *word)
{
	char *value = strchr(word, '=');
	if (value) *value++ = 0;
#define ASSIGN(name, _) if (value && !strcmp(word, #name)) { name = strtol(value, 0, 0); return; }
	SETTINGS(ASSIGN)
	if (value && !strcmp(word, "password")) {
		strncpy((char *)user, value, 31), enabled = 1;
	} else if (!strcmp(word, "power") || !strcmp(word, "comreset")) {
		if (*word == 'p') reset(1);
		send(held, WIRE_PHY_CHANGE, 0);
	} else if (!strcmp(word, "finish")) {
		due = now();
	} else if (!strcmp(word, "state")) {
		long old = 0;
		for (long i = 0; i < sectors && sectors < 1 << 22; i++) old += !memcmp(medium + i * 512, "SECRET", 6);
		FILE *f = fopen("/run/state.new", "w");
		fprintf(f, "old=%ld visible=%ld lasting=%ld native=%ld password=%d locked=%d resets=%d\n",
			old, visible, lasting, native, enabled, locked, resets);
		fclose(f), rename("/run/state.new", "/run/state");
	} else {
		fprintf(stderr, "drive: what is %s?\n", word), exit(2);
	}
}

int main(int argc, char **argv)
{
	for (int i = 1; i < argc; i++) obey(argv[i]);
	medium = mmap(0, sectors * 512, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	trace = fopen("/run/trace", "w");
	if (medium == MAP_FAILED || !trace) return perror("drive"), 1;
	setlinebuf(trace);
	for (long i = 0; i < sectors && !blank; i++) memcpy(memset(medium + i * 512, 'x', 512), "SECRET", 6);
	trusted |= shadow, native = sectors - dco, lasting = native - hpa - amac;
	reset(1), frozen = freeze;
	port = open("/dev/sata_user", O_RDWR);
	struct pollfd waits[] = { { port, POLLIN }, { open("/run/drive", O_RDWR), POLLIN } };
	if (port < 0) return perror("/dev/sata_user"), 1;
	for (;;) {
		char line[256] = "";
		poll(waits, 2, erasing || sanitizing ? 10 : -1);
		if (waits[0].revents) serve();
		if (waits[1].revents && read(waits[1].fd, line, sizeof line - 1) > 0)
			for (char *word = strtok(line, " \n"); word; word = strtok(0, " \n")) obey(word);
		if (erasing || sanitizing) tick();
	}
}
