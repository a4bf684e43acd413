"""An RF unit: a klystron, its supply and four cavities.

It has two time scales. What a control loop sees from one cycle to the next (pumping, the ALC's ramp, how
long a fault lasts) keeps real time. What takes hours (a cavity's dose, warming up) keeps plant time.
"""
