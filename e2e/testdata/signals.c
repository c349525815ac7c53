/* usage: signals
 *
 * Says who it is, and then which signals it gets. It ends once none has come for a second. */
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

static volatile sig_atomic_t counts[NSIG], quiet = -1;

static void count(int number)
{
	counts[number]++;
	quiet = 0;
}

int main(void)
{
	for (int number = 1; number < NSIG; number++)
		signal(number, count);
	fprintf(stderr, "process %d of parent %d waits\n", getpid(), getppid());
	for (; quiet < 100; quiet += quiet >= 0)
		usleep(10000);
	for (int number = 1; number < NSIG; number++)
		if (counts[number])
			fprintf(stderr, "got %d x%d\n", number, (int)counts[number]);
	return 0;
}
