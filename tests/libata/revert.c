/* Has the kernel's own Opal code revert a drive.    Usage: revert DEVICE PSID */
#include <fcntl.h>
#include <linux/sed-opal.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>

int main(int argc, char **argv)
{
	struct opal_key key = { .key_len = 32 };
	if (argc != 3 || strlen(argv[2]) != key.key_len) return 2;
	memcpy(key.key, argv[2], key.key_len);
	int status = ioctl(open(argv[1], O_RDWR), IOC_OPAL_PSID_REVERT_TPR, &key);
	if (status < 0) perror("revert");
	return status != 0;
}
