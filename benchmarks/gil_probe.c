/* Counts the ticks of processor time in a Python process, and those with the GIL held.
 *
 * It is preloaded, and keeps its two counters in the file that $GIL_COUNTS names. The kernel sends
 * each tick to the thread that used the time.
 */
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/time.h>

extern int PyGILState_Check(void) __attribute__((weak));

static uint64_t *counts;

static void tick(int signal)
{
    (void)signal;
    __atomic_add_fetch(&counts[0], 1, __ATOMIC_RELAXED);
    __atomic_add_fetch(&counts[1], PyGILState_Check() != 0, __ATOMIC_RELAXED);
}

__attribute__((constructor)) static void start(void)
{
    const char *path = getenv("GIL_COUNTS");
    if (path == NULL || PyGILState_Check == NULL)
        return;
    counts = mmap(NULL, 2 * sizeof *counts, PROT_READ | PROT_WRITE, MAP_SHARED, open(path, O_RDWR), 0);
    sigaction(SIGPROF, &(struct sigaction){.sa_handler = tick, .sa_flags = SA_RESTART}, NULL);
    setitimer(ITIMER_PROF, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL);
}
