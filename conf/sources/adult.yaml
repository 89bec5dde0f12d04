# One person.
names: [respiration, pulse]
