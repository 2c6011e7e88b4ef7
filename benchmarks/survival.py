"""Times the hours survived from each of a year's 8,760 starts on `home`, with the closed-loop run itself.

python benchmarks/survival.py
"""

import time

import hubloop

if __name__ == "__main__":
    began, began_cpu = time.perf_counter(), time.process_time()
    study = hubloop.survival("home", overrides={"time.start": "2023-01-01 00:00", "time.duration": "365d"})
    cpu_s, wall_s = time.process_time() - began_cpu, time.perf_counter() - began
    print(f"{len(study.runs):,} starts in {cpu_s:.0f} s of CPU time and {wall_s:.0f} s by the clock")
    print(study.summary["conclusion"])
