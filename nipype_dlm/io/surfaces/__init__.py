"""Maps on surfaces: GIFTI, FreeSurfer, CIFTI and nilearn's objects."""
